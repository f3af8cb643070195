// Checks that a key or tag function was written for the arguments that it gets. On a
// route, it gets none that is injected, so the others move up. A function that expects
// `(me, page)` there gives one key for all callers, and nothing else would show that.
import {describeInjectedArguments, MetadataInspector} from '@loopback/core';
import {OperationObject, ParameterObject, SchemaObject} from '@loopback/rest';

type ArgumentFunction = (...args: unknown[]) => unknown;

/** A stand-in has every property, so a loop over its parents would never end. */
const MAX_STEPS = 1000;
/** To read one of their members, as in `name?.trim()`, is to use the value itself. */
const BUILT_IN = [String, Number, Array, Date].map(type => type.prototype);

/** Says why a call cannot be keyed or tagged. It is reported as a `skip`. */
export class WrongArguments extends Error {}

/** The parameters of a decorated method. */
export class Signature {
  /** The positions of those that are injected. */
  private readonly injected: number[];
  private readonly count: number;
  /** How many of them are not injected. */
  private readonly uninjected: number;

  constructor(
    prototype: object,
    name: string,
    private readonly method: {readonly isRoute: boolean},
    private readonly operation?: OperationObject,
  ) {
    this.injected = describeInjectedArguments(prototype, name).flatMap(
      (injection, index) => (injection ? [index] : []),
    );
    const design = MetadataInspector.getDesignTypeForMethod(prototype, name);
    this.count = Math.max(
      design?.parameterTypes?.length ?? 0,
      Reflect.get(prototype, name)?.length ?? 0,
      (this.injected.at(-1) ?? -1) + 1,
      this.injected.length + (operation?.parameters?.length ?? 0),
    );
    this.uninjected = this.count - this.injected.length;
  }

  /**
   * Gives a function that throws `WrongArguments` in place of a wrong key or tag. With
   * `onProblem`, it calls that and goes on, as a missed invalidation is worse than a
   * needless one.
   */
  check(
    fn: ArgumentFunction,
    what: 'key' | 'tag',
    onProblem?: (reason: string) => void,
  ): ArgumentFunction {
    const {injected, count, uninjected, method} = this;
    if (injected.length === 0) return fn;
    let probes: Probe[] | undefined;
    const problemOf = (args: unknown[], isOfRoute: boolean): string | void => {
      probes ??= [uninjected, count, count + 1].map(each => probe(fn, each));
      const [ofRoute, all, more] = probes;
      // A function with a rest parameter differs with each extra argument, so it passes.
      if (isOfRoute && all.trace !== ofRoute.trace && all.trace === more.trace)
        return `uses more than the ${uninjected} argument${uninjected === 1 ? '' : 's'} that it gets`;
      const {uses} = isOfRoute ? ofRoute : all;
      // Whoever uses a later argument has counted the injected ones.
      if (uses.length > uninjected) return;
      for (let index = injected[0]; index < uses.length; index++) {
        const names = uses[index];
        if (names?.length === 0 && !isOfRoute && injected.includes(index))
          return `uses argument ${index + 1}, which is injected, and none of the later ones`;
        if (names?.length && !this.fits(args[index], index, names, !onProblem))
          return `reads "${names[0]}" of argument ${index + 1}, which has none`;
      }
    };
    return (...args) => {
      // A direct call of a route's method has the injected arguments too.
      const isOfRoute = method.isRoute && args.length <= uninjected;
      const problem = problemOf(args, isOfRoute);
      if (problem) {
        const rule = isOfRoute
          ? "On a route, it gets the method's arguments without the injected ones"
          : 'It gets the arguments that the method is called with, in their order';
        const reason = `its ${what} function ${problem}. ${rule}`;
        if (!onProblem) throw new WrongArguments(reason);
        onProblem(reason);
      }
      return fn(...args);
    };
  }

  /** Whether an argument has one of these properties, or may have left it out. */
  private fits(
    arg: unknown,
    index: number,
    names: string[],
    needsSchema: boolean,
  ): boolean {
    const isAbsent = arg === undefined || arg === null;
    const owners = isAbsent ? BUILT_IN : [Object(arg)];
    if (names.some(name => owners.some(owner => name in owner))) return true;
    if (!isAbsent && typeof arg !== 'object') return false;
    const parameter = this.operation?.parameters?.[index] as
      ParameterObject | undefined;
    const schema =
      parameter?.schema ?? parameter?.content?.['application/json']?.schema;
    const declared = (schema as SchemaObject | undefined)?.properties ?? {};
    return !needsSchema || names.some(name => name in declared);
  }
}

/** What a function did with one stand-in for each argument. */
interface Probe {
  /** For each argument that it used, the properties that it read. */
  uses: (string[] | undefined)[];
  /** Its reads and its result as text, which is equal if it did the same. */
  trace: string;
}

/** Calls a function with stand-ins. Unlike its `length`, that sees default and rest parameters. */
function probe(fn: ArgumentFunction, count: number): Probe {
  const found: Probe = {uses: [], trace: ''};
  let steps = 0;
  const standIn = (index: number, isArgument: boolean): unknown =>
    new Proxy(() => {}, {
      apply: () => standIn(index, false),
      get(_target, name) {
        if (++steps > MAX_STEPS) throw new RangeError();
        const names = (found.uses[index] ??= []);
        found.trace += `${index}.${String(name)} `;
        if (name === Symbol.toPrimitive || name === 'toJSON')
          return () => index + 1;
        if (typeof name === 'symbol' || name === 'then') return undefined;
        if (isArgument) names.push(name);
        return standIn(index, false);
      },
    });
  try {
    const made = fn(
      ...Array.from({length: count}, (_, at) => standIn(at, true)),
    );
    if (made instanceof Promise) made.catch(() => {});
    // This also finds the stand-ins that it gave back without looking at them.
    const text = JSON.stringify(made);
    found.trace += text;
  } catch {
    found.trace += 'threw';
  }
  return found;
}

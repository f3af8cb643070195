import {
  Binding,
  BindingKey,
  BindingScope,
  BindingType,
  Context,
  isPromiseLike,
  transformValueOrPromise,
  ValueOrPromise,
} from '@loopback/core';
import {messageOf} from '@loopwire/core/internal';
import {hasCachedValue, ownBindingsOf} from '@loopwire/core/loopback';
import {IncomingMessage} from 'node:http';
import {keyOfArguments} from '../service/names';
import {Indescribable} from '../service/values/describe';
import {Budget} from './budget';
import {
  isRequestScoped,
  isShared,
  ownContexts,
  requestContextOf,
} from './contexts';
import {InputDescriber} from './describe-data';
import {stateTextOf} from './early-state';
import {FieldSnapshot} from './fields';
import {localIdOf} from './identity';
import {Creation, creationOf} from './instances';
import {
  ALL_HEADERS,
  ALL_RESPONSE_HEADERS,
  BINDING_KEYS,
  fieldName,
  isUncountedKey,
  quotedKeyOf,
  SHAPE,
  TENANT,
  USER,
} from './names';
import {unobserved} from './request-reads';
import {InputRules} from './rules';
import {shapeOf, WRITTEN} from './taps/request.tap';
import {BoundValue, Read, valueOf} from './values';
import {Widening} from './widening';

export const MAX_INPUTS = 256;

/** Some of a request's inputs, each as text that is equal for equal values. */
export class InputValues {
  /** The text of each input by name. It is empty if the request lacks the input. */
  readonly texts = new Map<string, string>();
  /** Why these inputs cannot make a key. */
  problem?: string;
  /** Whether the principal was read, and left out because all callers share the run. */
  sharesPrincipal = false;
  /** Whether a `#private` field was changed, which no other instance can be given. */
  hasPrivateChange = false;
  private pending?: Promise<unknown>[];

  constructor(
    private readonly rules: InputRules,
    private readonly context: Context,
    private readonly budget = new Budget(),
    readonly widening = new Widening(rules, context, budget),
    /** Within one input, the request-scoped values that have been described. */
    private readonly described?: Set<Creation>,
  ) {}

  /** Gives the request's inputs that count whether or not they are read. */
  static always(rules: InputRules, context: Context): InputValues {
    const values = new InputValues(rules, context);
    unobserved(() => {
      const headers = requestContextOf(context)?.request.headers;
      for (const [name, header] of rules.alwaysWithHeaders) {
        const value = header ? headers?.[header] : valueOf(name, context);
        if (value !== undefined || name === TENANT)
          values.set(name, () => value);
      }
    });
    return values;
  }

  get names(): string[] {
    return [...this.texts.keys()].sort();
  }

  /** Gives an empty set for the same call, with which it shares its budget. */
  another(described?: Set<Creation>): InputValues {
    const {rules, context, budget, widening} = this;
    return new InputValues(rules, context, budget, widening, described);
  }

  /** Adds what was read, if it counts. The first value of a name stands. */
  addRead(read: Read): void {
    const name = this.rules.inputOf(read);
    if (name === read.name) this.set(name, () => read.value);
    else if (name) this.add(name);
    else this.sharesPrincipal ||= this.rules.sharesPrincipal(read);
  }

  /** Adds a constructor's reads, leaving out those that found nothing. */
  addConstructorReads(reads: readonly Read[]): void {
    for (const read of reads) {
      const {name, value, earlyState} = read;
      if (value === undefined) continue;
      this.addRead(read);
      if (earlyState === undefined || this.rules.inputOf(read) !== name)
        continue;
      const now = unobserved(() =>
        stateTextOf(read, this.context, this.budget),
      );
      if (earlyState === now) continue;
      if (earlyState === null)
        this.refuse(name, new Indescribable('was too large'));
      else this.set(`earlier:${name}`, () => earlyState);
    }
  }

  add(name: string): void {
    this.set(name, () => valueOf(name, this.context));
  }

  addValue(name: string, value: unknown): void {
    if (!this.rules.isIgnored(name)) this.set(name, () => value);
  }

  /** Adds what has been done to an instance since it was made. */
  addChanges(fields: FieldSnapshot, method?: string): void {
    const {rules} = this;
    for (const change of fields.changes()) {
      if (rules.ignoresField(change)) continue;
      const name = fieldName(change);
      this.set(name, () => change.value);
      this.hasPrivateChange ||= name.includes('#');
    }
    for (const place of fields.usedPlaces(method)) {
      if (!rules.ignoresField(place)) this.widen(fieldName(place));
    }
  }

  /** Gives the text for a call's arguments. Throws if they cannot make a key. */
  describeArguments(args: readonly unknown[]): string {
    const describer = new InputDescriber(this.budget, this.context);
    const text = keyOfArguments(args, describer);
    if (!describer.isPartial) return text;
    // A route's arguments come from its request, and a service's from anywhere.
    if (this.rules.options.isRoute) this.widen('argument:arguments');
    else
      this.problem ??=
        'part of an argument cannot be read; give the "key" option';
    return text;
  }

  /** Whether an input is no longer what it was when it was read. */
  hasChanged(name: string): boolean {
    const now = this.another();
    now.add(name);
    return now.texts.get(name) !== this.texts.get(name);
  }

  /** Gives a promise only while a binding's value is awaited. */
  settled(): Promise<unknown> | undefined {
    const {pending} = this;
    this.pending = undefined;
    return pending && Promise.all(pending);
  }

  toString(): string {
    let text = '';
    if (this.texts.size === 0) return text;
    for (const name of this.names) {
      text += `\n${JSON.stringify(name)}${this.texts.get(name)}`;
    }
    return text;
  }

  private set(name: string, read: () => unknown): void {
    if (this.texts.has(name)) return;
    if (this.texts.size >= MAX_INPUTS) {
      this.problem ??= `it reads over ${MAX_INPUTS} inputs, such as ${name}; leave some out with "ignore"`;
      return;
    }
    this.texts.set(name, '');
    try {
      const text = unobserved(() => this.describe(name, read()));
      if (typeof text === 'string') return void this.texts.set(name, text);
      const settling = Promise.resolve(text).then(
        late => this.texts.set(name, late),
        error => this.refuse(name, error),
      );
      (this.pending ??= []).push(settling);
    } catch (error) {
      this.refuse(name, error);
    }
  }

  private widen(name: string): void {
    if (this.rules.isIgnored(name)) return;
    try {
      this.texts.set(
        name,
        (this.texts.get(name) ?? '') + this.widening.textFor(name),
      );
    } catch (error) {
      this.refuse(name, error);
    }
  }

  /** Notes why an input cannot be part of a key. The first reason stands. */
  private refuse(name: string, error: unknown): void {
    const why =
      error instanceof Indescribable
        ? error.message
        : `failed with "${messageOf(error)}"`;
    const key = quotedKeyOf(name);
    this.problem ??= `its input ${name} cannot be told from another, as it ${why}; if the result does not depend on it, add ${key} to "ignore"`;
  }

  private describe(name: string, value: unknown): ValueOrPromise<string> {
    const {rules} = this;
    if (name === BINDING_KEYS) return this.describeOwnBindings();
    if (
      isPromiseLike(value) &&
      (name === TENANT || name.startsWith('resolved:'))
    ) {
      return value.then(late => unobserved(() => this.describe(name, late)));
    }
    if (name === TENANT && value === undefined) {
      this.problem ??= "its request has no tenant, and its scope is 'tenant'";
    }
    if (value === undefined) return '';
    if (typeof value === 'string') {
      this.budget.spend(value);
      return JSON.stringify(value);
    }
    if (name === SHAPE) return shapeOf(value as IncomingMessage);
    if (name === ALL_HEADERS || name === ALL_RESPONSE_HEADERS) {
      const counts = (header: string): boolean =>
        rules.counts(name.replace('*', () => header)) &&
        (name === ALL_HEADERS || !WRITTEN.test(header));
      const headers = Object.entries(value as object);
      return JSON.stringify(headers.filter(([key]) => counts(key)).sort());
    }
    if (value instanceof BoundValue) {
      const tags = value.isOwn ? this.describeTags(name, value.binding) : '';
      const text = this.describeBound(name, value);
      return tags ? transformValueOrPromise(text, each => each + tags) : text;
    }
    // A principal counts on every request, so a function in it must not end caching.
    return this.describeData(name, value, name === USER);
  }

  /** If `isLenient`, a field that cannot be described only widens the key. */
  private describeData(
    name: string,
    value: unknown,
    isLenient = false,
  ): string {
    const describer = new InputDescriber(this.budget, this.context);
    describer.isLenient = isLenient;
    const text = describer.describe(value);
    return describer.isPartial ? text + this.widening.textFor(name) : text;
  }

  /** A search may go by a binding's key or by its tags. */
  private describeOwnBindings(): string {
    const found = ownContexts(this.context)
      .flatMap(each => [...ownBindingsOf(each).values()])
      .filter(
        ({key}) => !isUncountedKey(key) && this.rules.counts(`binding:${key}`),
      )
      .map(each => each.key + this.describeTags(`binding:${each.key}`, each));
    return JSON.stringify(found.sort());
  }

  private describeTags(name: string, {tagMap}: Readonly<Binding>): string {
    return Object.keys(tagMap).length > 0
      ? this.describeData(name, tagMap)
      : '';
  }

  private describeBound(
    name: string,
    bound: BoundValue,
  ): ValueOrPromise<string> {
    const {binding, source, context, isOwn} = bound;
    const data = (value: unknown): ValueOrPromise<string> =>
      unobserved(() => this.describe(name, value));
    if (source?.type === BindingType.CONSTANT) {
      return isOwn ? data(source.value) : '';
    }
    if (source?.type === BindingType.ALIAS) {
      const {key} = BindingKey.parseKeyWithPath(source.value);
      const target = valueOf(`binding:${key}`, context);
      return transformValueOrPromise(
        data(target),
        text => `@${JSON.stringify(String(source.value))}${text}`,
      );
    }
    if (!isOwn) return this.describeInstance(name, bound);
    // A class's reads are seen while it is made. A factory may have closed over
    // anything, so only its value can stand for it.
    if (source && source.type !== BindingType.DYNAMIC_VALUE) {
      const type = `class ${localIdOf(source.value)}`;
      if (binding.scope === BindingScope.TRANSIENT) return type;
      if (isRequestScoped(binding)) {
        const instance = this.describeInstance(name, bound);
        return transformValueOrPromise(instance, text => type + text);
      }
    }
    return transformValueOrPromise(binding.getValue(context), data);
  }

  /** A request-scoped value counts as what was read to make it, and its state. */
  private describeInstance(
    name: string,
    bound: BoundValue,
  ): ValueOrPromise<string> {
    const {binding, context} = bound;
    const creation = creationOf(binding, context);
    if (!creation) {
      // One that is not made yet holds nothing: the run will see it being made.
      const home = context.getResolutionContext(binding)!;
      if (isShared(home) || !hasCachedValue(binding, home)) return '';
      throw new Indescribable('is still being made, or was made unobserved');
    }
    // Values that were made at the same time each seem to have read the others.
    if (this.described?.has(creation)) return 'above';
    const made = this.another(
      (this.described ?? new Set<Creation>()).add(creation),
    );
    made.addConstructorReads(creation.reads);
    if (creation.fields) made.addChanges(creation.fields);
    const state = creation.fields ? '' : this.describeProvided(name, creation);
    return transformValueOrPromise(made.settled(), () => {
      this.problem ??= made.problem;
      return state + JSON.stringify(String(made));
    });
  }

  /** Describes what a provider or a factory gave. */
  private describeProvided(
    name: string,
    {instance, exposed}: Creation,
  ): string {
    const {isRoute} = this.rules.options;
    if (isRoute && exposed) return this.describeData(name, instance);
    const describer = new InputDescriber(this.budget, this.context);
    describer.isLenient = true;
    const text = describer.describe({instance});
    // Only the route's controller was given this value. Its snapshot detects any
    // access, so the key need not widen.
    return describer.isPartial && !isRoute
      ? text + this.widening.textFor(name)
      : text;
  }
}

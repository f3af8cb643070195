import {Context, tryWithFinally, ValueOrPromise} from '@loopback/core';
import {requestOf} from '@loopwire/core/loopback';
import {CacheInternals} from '../service/cache-internals';
import {LoadControl} from '../service/loading/types';
import {InputValues} from './input-values';
import {LearnedInputs} from './learned-inputs';
import {Recording} from './recording';
import {RefreshContext} from './refresh-context';
import {failureOf, readsOf} from './request-reads';
import {InputRules} from './rules';

/** A call to a cached method, with all that is known before it runs. */
export interface KnownCall {
  internals: CacheInternals;
  /** `Class.method` */
  label: string;
  learned: LearnedInputs;
  rules: InputRules;
  context: Context;
  /** Whether a parameter of the method gives it the context, and so the request. */
  isHandedContext?: boolean;
  /** The inputs that are known before the run. */
  given: InputValues;
  /** The readable start of the key, which `deleteMatching` can match. */
  prefix: string;
  /** More text to hash into the key, such as the method's settings and the URL. */
  text: string;
}

/** The key that a call has, if its run reads these inputs. */
export interface Candidate {
  key: string;
  values: InputValues;
}

export type Run<T> = (
  control: LoadControl,
  inputs: InputValues,
  /** Ends the watch early, once nothing that is read can change the result. */
  stopWatching: () => void,
) => ValueOrPromise<T>;

export interface Runner<T> {
  run: Run<T>;
  /** Makes a new instance in a refresh's context, and gives the way to run it. */
  inBackground(context: Context): Promise<Run<T>>;
}

/** One run of a method, whose result moves to the key of what it really read. */
export class ObservedRun {
  read: InputValues;

  constructor(
    private readonly call: KnownCall,
    private readonly expected: Candidate,
    private readonly control: LoadControl,
    private readonly keyOf: (read: InputValues) => string,
  ) {
    this.read = call.given.another();
    call.internals.dependencyScopes.assign(requestOf(call.context));
  }

  /** Runs the method for a caller who waits for it. */
  async inForeground<T>(run: Run<T>): Promise<T> {
    const {rules, context} = this.call;
    const recording = this.record(context);
    const inMethod = Number(rules.options.isRoute);
    readsOf(context).inMethod += inMethod;
    try {
      return await run(this.control, this.read, () => recording.stop());
    } finally {
      readsOf(context).inMethod -= inMethod;
      recording.stop();
      const waiting = this.read.settled();
      if (waiting) await waiting;
      this.settle();
    }
  }

  /** Runs a method that declares no promise, and so cannot wait for an input. */
  synchronously(run: () => unknown): unknown {
    const recording = this.record(this.call.context);
    return tryWithFinally(run, () => {
      recording.stop();
      if (this.read.settled()) this.control.keepPrivate();
      this.settle();
    });
  }

  /** Refreshes a stale entry, after its caller has been answered. */
  async inBackground<T>(runner: Runner<T>): Promise<T> {
    const {internals, rules, context, given} = this.call;
    const scope = internals.dependencyScopes.current();
    const isRunning = (): boolean =>
      internals.dependencyScopes.current()?.isWithin(scope) ?? false;
    const refresh = new RefreshContext(context, rules, isRunning);
    const read = (this.read = new InputValues(rules, refresh.context));
    const {texts} = this.expected.values;
    for (const [name, text] of texts) read.texts.set(name, text);
    // A refresh with inputs may be given the request's own services.
    const lender = given.texts.size + texts.size > 0 ? context : undefined;
    internals.dependencyScopes.assign(refresh.context, requestOf(lender));
    let recording: Recording | undefined;
    try {
      for (const [name, text] of [...given.texts, ...texts]) {
        await refresh.inherit(name, text);
      }
      const run = await runner.inBackground(refresh.context);
      // The request that started the refresh may still be reading: skip its reads.
      recording = this.record(refresh.context, isRunning);
      return await run(this.control, read, () => recording!.stop());
    } finally {
      recording?.stop();
      await read.settled();
      const changed = await refresh.findChanged();
      refresh.close();
      if (changed) await this.giveUpRefreshing(changed);
      else this.settle();
    }
  }

  private record(context: Context, accepts?: () => boolean): Recording {
    const {read, control} = this;
    const {rules} = this.call;
    const expected = this.expected.values;
    const recording = new Recording(context, each => {
      if (accepts?.() === false) return;
      const {size} = read.texts;
      const before = expected.texts.get(each.name);
      // Keep the value from before the run. A route has the request to itself, so
      // any change since then is the method's own.
      if (rules.options.isRoute && before !== undefined && !expected.problem) {
        if (rules.inputOf(each) === each.name) {
          return void read.texts.set(each.name, before);
        }
      }
      read.addRead(each);
      if (read.problem) control.keepPrivate();
      // Callers who joined this load may differ in the new input, so release them.
      else if (read.texts.size > size && before === undefined) control.moveTo();
    }).watchRequest();
    if (this.call.isHandedContext) recording.readShape();
    return recording;
  }

  /** Moves the result to the key of what was read, or keeps it from others. */
  private settle(): void {
    const {internals, label, learned, context, given} = this.call;
    const {read, control} = this;
    const failure = failureOf(context);
    if (failure) {
      control.keepPrivate();
      return internals.monitor.failure(failure.error, {
        operation: 'inputs',
        key: label,
      });
    }
    if (given.sharesPrincipal || read.sharesPrincipal)
      learned.warnOfPrincipal(label);
    if (read.problem) {
      control.keepPrivate();
      return internals.monitor.skip(label, read.problem);
    }
    learned.add(read.names);
    if (read.widening.cause) learned.countWidened(label, read.widening.cause);
    control.moveTo(this.keyOf(read));
  }

  private async giveUpRefreshing(input: string): Promise<void> {
    const {internals, label, learned} = this.call;
    this.control.keepPrivate();
    learned.refreshesInForeground = true;
    internals.monitor.skip(
      label,
      `its input ${input} changes when the request ends, so it is no longer refreshed in the background`,
    );
    await internals.writer.invalidate({keys: [this.expected.key]});
  }
}

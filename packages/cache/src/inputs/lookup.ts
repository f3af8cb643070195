import {transformValueOrPromise, ValueOrPromise} from '@loopback/core';
import {getOrLoad} from '../service/loading/get-or-load';
import {getOrLoadSync} from '../service/loading/get-or-load-sync';
import {LoadControl, Resolution} from '../service/loading/types';
import {Policy} from '../service/policy';
import {Entry} from '../stores/memory/entry';
import {Candidate, Candidates, KnownCall} from './candidates';
import {requestContextOf} from './contexts';
import {InputValues} from './input-values';
import {ObservedRun, Runner} from './observed-run';
import {observedReadsOf} from './request-reads';

/** A caller that has joined this many loads for other keys runs the method itself. */
const MAX_JOINS = 3;

/** Finds or makes the entry for one call. */
export class Lookup {
  /** The inputs that the run read, or that the entry's run did. */
  read?: InputValues;
  private readonly candidates: Candidates;

  private constructor(private readonly call: KnownCall) {
    this.candidates = new Candidates(call);
  }

  /** Gives `undefined`, and emits `skip`, for a call that cannot be keyed. */
  static open(call: KnownCall): ValueOrPromise<Lookup | undefined> {
    const {internals, label, given} = call;
    const settling = given.settled();
    if (settling) return settling.then(() => Lookup.open(call));
    if (given.problem) return void internals.monitor.skip(label, given.problem);
    const lookup = new Lookup(call);
    return lookup.candidates.update()?.then(() => lookup) ?? lookup;
  }

  /** The names of the inputs that this request has, among those that count. */
  get inputs(): string[] {
    const found = this.texts.filter(([, text]) => text);
    return [...new Set(found.map(([name]) => name))];
  }

  /** A fresh entry from memory. */
  peek(): Entry | undefined {
    for (const candidate of this.candidates.all) {
      const entry = this.call.internals.peek(candidate.key);
      if (entry) return this.useResult(candidate, entry);
    }
    return undefined;
  }

  /** A fresh entry from memory or the store. */
  async find(): Promise<Entry | undefined> {
    const [candidate, entry] = await this.candidates.choose();
    if (!entry || Date.now() >= entry.freshUntil) return undefined;
    const {internals} = this.call;
    internals.hit(internals.dependencyScopes.current(), entry);
    return this.useResult(candidate, entry);
  }

  /** Finds the entry, or runs the method and stores its result. */
  async obtain<T>(runner: Runner<T>, given: Policy): Promise<Resolution<T>> {
    const {call, candidates} = this;
    const {internals} = call;
    const policy = this.policyOf(given);
    const response = requestContextOf(call.context)?.response;
    const client = response && {
      hasLeft: () => response.destroyed && !response.writableEnded,
    };
    for (let joins = 0; ; joins++) {
      const [candidate, found] =
        !internals.shared && candidates.all.length === 1
          ? [candidates.all[0]]
          : await candidates.choose();
      if (found && !policy.fresh && Date.now() < found.freshUntil) {
        internals.hit(internals.dependencyScopes.current(), found);
        const entry = this.useResult(candidate, found) as Entry<T>;
        return {value: entry.value, status: 'hit', entry};
      }
      let ran = false;
      /** The candidate whose key the result has in the end. */
      let taken = candidate;
      // A load moves to the key of what it really read. This tells whether that
      // key is right for this caller too.
      const hasKey = async (key: string): Promise<boolean> => {
        await candidates.update();
        taken = candidates.all.find(each => each.key === key) ?? candidate;
        return taken.key === key;
      };
      const load = (control: LoadControl): ValueOrPromise<T> => {
        const run = new ObservedRun(candidates, candidate, control);
        if (control.background) return run.inBackground(runner);
        ran = true;
        return this.startRun(run).inForeground(runner.run);
      };
      const alone = joins >= MAX_JOINS || !!candidate.values.problem;
      let result: Resolution<T>;
      try {
        const mode = {client, alone, hasKey};
        result = await getOrLoad(internals, candidate.key, load, policy, mode);
      } catch (error) {
        if (!ran) this.useResult(taken);
        throw error;
      }
      if (result.status === 'moved') continue;
      if (result.status !== 'miss') this.useResult(taken, result.entry);
      else if (result.entry) await this.afterStoring(result.entry);
      return result;
    }
  }

  /** As `obtain`, in memory only. It gives a promise only if the method does. */
  obtainSync(run: () => unknown, given: Policy): ValueOrPromise<Resolution> {
    const entry = this.peek();
    if (entry) return {value: entry.value, status: 'hit', entry};
    const {candidates} = this;
    const {internals} = this.call;
    const {all} = candidates;
    const candidate =
      all.find(({key}) => internals.reader.recall(key)) ?? all[0];
    const load = (control: LoadControl): unknown => {
      const observed = new ObservedRun(candidates, candidate, control);
      return this.startRun(observed).synchronously(run);
    };
    const policy = this.policyOf(given);
    const loading = getOrLoadSync(internals, candidate.key, load, policy);
    return transformValueOrPromise(loading, result => {
      if (result.status === 'miss' && result.entry)
        void this.afterStoring(result.entry);
      return result;
    });
  }

  private get texts(): [name: string, text: string][] {
    return [...this.call.given.texts, ...(this.read?.texts ?? [])];
  }

  private startRun(run: ObservedRun): ObservedRun {
    this.read = run.read;
    this.reportToOuterRun([]);
    return run;
  }

  /** Uses another run's result, so the inputs that it read count for this call too. */
  private useResult<E extends Entry | undefined>(
    candidate: Candidate,
    entry?: E,
  ): E {
    this.read = candidate.values;
    if (entry) {
      this.call.learned.hasHit = true;
      entry.inputs ??= this.inputs;
    }
    this.reportToOuterRun(candidate.values.texts.keys());
    return entry as E;
  }

  /** Tells a cached method that uses this result of the inputs that it depends on. */
  private reportToOuterRun(names: Iterable<string>): void {
    const {rules, given, context} = this.call;
    const reads = observedReadsOf(context);
    if (!reads) return;
    // The edge tells a route's own reads from those of middleware by this count.
    const inMethod = Number(rules.options.isRoute);
    reads.inMethod += inMethod;
    for (const name of names) reads.read(name);
    if (!inMethod) {
      for (const name of [...rules.always, ...given.texts.keys()]) {
        reads.read(name);
      }
    }
    reads.inMethod -= inMethod;
  }

  private policyOf(policy: Policy): Policy {
    const {internals, label, learned} = this.call;
    const own: Partial<Policy> = {
      label,
      onSkip: reason => reason && internals.monitor.skip(label, reason),
    };
    if (learned.refreshesInForeground) own.staleWhileRevalidate = 0;
    // `Object.assign` is faster here than a spread with added properties.
    return Object.assign({}, policy, own);
  }

  private async afterStoring(entry: Entry): Promise<void> {
    const {internals, label, rules, learned} = this.call;
    entry.inputs = this.inputs;
    const reason = learned.countMiss(this.texts, name =>
      rules.isCredential(name),
    );
    if (reason) internals.monitor.skip(label, reason);
    if (internals.shared) await this.candidates.share(this.read?.names ?? []);
  }
}

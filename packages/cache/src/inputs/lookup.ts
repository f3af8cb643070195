import {transformValueOrPromise, ValueOrPromise} from '@loopback/core';
import {getOrLoad} from '../service/loading/get-or-load';
import {getOrLoadSync} from '../service/loading/get-or-load-sync';
import {LoadControl, Resolution} from '../service/loading/types';
import {shortDigestOf} from '../service/names';
import {Policy} from '../service/policy';
import {Entry} from '../stores/memory/entry';
import {requestContextOf} from './contexts';
import {InputValues} from './input-values';
import {includes, Names} from './learned-inputs';
import {SHAPE} from './names';
import {Candidate, KnownCall, ObservedRun, Runner} from './observed-run';
import {failureOf, observedReadsOf} from './request-reads';

/** A caller that has joined this many loads for other keys runs the method itself. */
const MAX_JOINS = 3;

/**
 * Finds or makes the entry for one call. Only a run shows what it reads, so the call
 * has a candidate key for each set of inputs that earlier runs have read.
 */
export class Lookup {
  /** The inputs that the run read, or that the entry's run did. */
  read?: InputValues;
  /** The likeliest first. */
  private candidates: Candidate[] = [];
  /** What all of the candidates' keys are made from. */
  private readonly base: string;
  /** Most runs read the expected inputs, so the last digest is kept. */
  private last?: {text: string; key: string};
  /** The sets that other instances have learned, once the store has been asked. */
  private sharedSets?: Names[];

  private constructor(private readonly call: KnownCall) {
    this.base = `${call.text}${call.given}\n`;
  }

  /** Gives `undefined`, and emits `skip`, for a call that cannot be keyed. */
  static open(call: KnownCall): ValueOrPromise<Lookup | undefined> {
    const {internals, label, given} = call;
    const failure = failureOf(call.context);
    if (failure) throw failure.error;
    const settling = given.settled();
    if (settling) return settling.then(() => Lookup.open(call));
    if (given.problem) return void internals.monitor.skip(label, given.problem);
    const lookup = new Lookup(call);
    return lookup.updateCandidates()?.then(() => lookup) ?? lookup;
  }

  /** The names of the inputs that this request has, among those that count. */
  get inputs(): string[] {
    const found = new Set<string>();
    const add = (text: string, name: string): unknown =>
      text && name !== SHAPE && found.add(name);
    this.call.given.texts.forEach(add);
    this.read?.texts.forEach(add);
    return [...found];
  }

  /** A fresh entry from memory. */
  peek(): Entry | undefined {
    for (const candidate of this.candidates) {
      const entry = this.call.internals.peek(candidate.key);
      if (entry) return this.useResult(candidate, entry);
    }
    return undefined;
  }

  /** A fresh entry from memory or the store. */
  async find(): Promise<Entry | undefined> {
    const [candidate, entry] = await this.choose();
    if (!entry || Date.now() >= entry.freshUntil) return undefined;
    const {internals} = this.call;
    internals.hit(internals.dependencyScopes.current(), entry);
    return this.useResult(candidate, entry);
  }

  /** Finds the entry, or runs the method and stores its result. */
  async obtain<T>(runner: Runner<T>, given: Policy): Promise<Resolution<T>> {
    const {internals} = this.call;
    const policy = this.policyOf(given);
    const response = requestContextOf(this.call.context)?.response;
    const client = response && {
      hasLeft: () => response.destroyed && !response.writableEnded,
    };
    for (let joins = 0; ; joins++) {
      const [candidate, found] =
        !internals.shared && this.candidates.length === 1
          ? [this.candidates[0]]
          : await this.choose();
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
        await this.updateCandidates();
        taken = this.candidates.find(each => each.key === key) ?? candidate;
        return taken.key === key;
      };
      const load = (control: LoadControl): ValueOrPromise<T> => {
        const run = this.startRun(candidate, control);
        if (control.background) return run.inBackground(runner);
        ran = true;
        return run.inForeground(runner.run);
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
      else if (result.entry) {
        const sharing = this.afterStoring(result.entry);
        if (sharing) await sharing;
      }
      return result;
    }
  }

  /** As `obtain`, in memory only. It gives a promise only if the method does. */
  obtainSync(run: () => unknown, given: Policy): ValueOrPromise<Resolution> {
    const entry = this.peek();
    if (entry) return {value: entry.value, status: 'hit', entry};
    const {candidates} = this;
    const {internals} = this.call;
    const candidate =
      candidates.find(({key}) => internals.reader.recall(key)) ?? candidates[0];
    const load = (control: LoadControl): unknown =>
      this.startRun(candidate, control).synchronously(run);
    const policy = this.policyOf(given);
    const loading = getOrLoadSync(internals, candidate.key, load, policy);
    return transformValueOrPromise(loading, result => {
      if (result.status === 'miss' && result.entry)
        void this.afterStoring(result.entry);
      return result;
    });
  }

  /** Prepares a run for a call that has hit this entry, in order to verify it. */
  runAgain({key}: Entry, control: LoadControl): ObservedRun {
    const hit = this.candidates.find(each => each.key === key);
    return this.startRun(hit ?? this.candidates[0], control);
  }

  /** The inputs that count, each with its text. */
  get texts(): [name: string, text: string][] {
    return [...this.call.given.texts, ...(this.read?.texts ?? [])];
  }

  /** Works the keys out anew. Gives a promise only if an input's value is awaited. */
  private updateCandidates(): Promise<void> | undefined {
    const {given, learned} = this.call;
    const {sets} = learned;
    let waiting: Promise<unknown>[] | undefined;
    const all = (sets.length > 0 ? sets : [[]]).map(names => {
      const values = given.another();
      for (const name of names) values.add(name);
      const settled = values.settled();
      if (settled) (waiting ??= []).push(settled);
      return values;
    });
    const finish = (): void => {
      this.candidates = all.map(values => ({key: this.keyOf(values), values}));
    };
    return waiting ? Promise.all(waiting).then(finish) : void finish();
  }

  private keyOf(values: InputValues): string {
    // Inputs with a problem give a key under which nothing is ever stored.
    const text = values.problem ?? String(values);
    if (text !== this.last?.text) {
      const key = `${this.call.prefix}:${shortDigestOf(this.base + text)}`;
      this.last = {text, key};
    }
    return this.last.key;
  }

  /** Gives a candidate with a fresh entry, else with a stale one, else the likeliest. */
  private async choose(): Promise<[Candidate, Entry?]> {
    const {reader, shared} = this.call.internals;
    const {label, learned} = this.call;
    const all = this.candidates;
    const entries = await Promise.all(all.map(({key}) => reader.find(key)));
    let index = entries.findIndex(each => each && Date.now() < each.freshUntil);
    if (index < 0) index = entries.findIndex(Boolean);
    if (index >= 0) return [all[index], entries[index]];
    if (!shared || this.sharedSets) return [all[0]];
    this.sharedSets = learned.addNote(await shared.readNote(label));
    const tried = all.map(({values}) => values.names);
    if (learned.sets.every(names => includes(tried, names))) return [all[0]];
    await this.updateCandidates();
    return this.choose();
  }

  private startRun(expected: Candidate, control: LoadControl): ObservedRun {
    const keyOf = (read: InputValues): string => this.keyOf(read);
    const run = new ObservedRun(this.call, expected, control, keyOf);
    // In a refresh, this call has been answered with the stale entry's inputs.
    if (control.background) return run;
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
    const {rules, context, given} = this.call;
    const reads = observedReadsOf(context);
    if (!reads) return;
    // The edge tells a route's own reads from those of middleware by this count.
    const inMethod = Number(rules.options.isRoute);
    reads.inMethod += inMethod;
    for (const name of names) reads.read(name);
    if (!inMethod) {
      for (const name of [...rules.always, ...given.texts.keys()])
        reads.read(name);
    }
    reads.inMethod -= inMethod;
  }

  private policyOf(policy: Policy): Policy {
    const {internals, label, learned, given} = this.call;
    const own: Partial<Policy> = {
      label,
      onSkip: reason => reason && internals.monitor.skip(label, reason),
    };
    // A refresh makes a new instance, which cannot be given state that is hidden.
    const hasHiddenState =
      given.hasUnrepeatableChange || !!given.widening.cause;
    if (learned.refreshesInForeground || hasHiddenState)
      own.staleWhileRevalidate = 0;
    // `Object.assign` is faster here than a spread with added properties.
    return Object.assign({}, policy, own);
  }

  private afterStoring(entry: Entry): Promise<unknown> | undefined {
    const {internals, label, learned, rules} = this.call;
    entry.inputs = this.inputs;
    const reason = learned.countMiss(() => this.texts, rules);
    if (reason) internals.monitor.skip(label, reason);
    if (!this.sharedSets) return;
    // Other instances need the set to find the entry, unless no run reads anything.
    const names = this.read?.names ?? [];
    const readsNothing = learned.sets.length === 1 && names.length === 0;
    if (readsNothing || includes(this.sharedSets, names)) return;
    return internals.shared?.writeNote(label, learned.toNote());
  }
}

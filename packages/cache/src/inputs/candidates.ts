import {Context} from '@loopback/core';
import {shortDigestOf} from '../service/names';
import {CacheInternals} from '../service/cache-internals';
import {Entry} from '../stores/memory/entry';
import {InputValues} from './input-values';
import {includes, LearnedInputs, Names} from './learned-inputs';
import {InputRules} from './rules';

/** A call to a cached method, with all that is known before it runs. */
export interface KnownCall {
  internals: CacheInternals;
  /** `Class.method` */
  label: string;
  learned: LearnedInputs;
  rules: InputRules;
  context: Context;
  /** The readable start of the key, which `deleteMatching` can match. */
  prefix: string;
  /** What else tells this call from others, such as the method's settings. */
  text: string;
  /** The inputs that are known before the run. */
  given: InputValues;
}

/** The key that a call has, if its run reads these inputs. */
export interface Candidate {
  key: string;
  values: InputValues;
}

/**
 * The keys that a call may have. Only a run shows what it reads, so there is one
 * for each set of inputs that earlier runs have read.
 */
export class Candidates {
  /** The likeliest first. */
  all: Candidate[] = [];
  private readonly base: string;
  /** The sets that other instances have learned, once the store has been asked. */
  private sharedSets?: Names[];
  /** Most runs read the expected inputs, so the last digest is kept. */
  private last?: {text: string; key: string};

  constructor(readonly call: KnownCall) {
    this.base = `${call.text}${call.given}\n`;
  }

  /** Works the keys out anew. Gives a promise only if an input's value is awaited. */
  update(): Promise<void> | undefined {
    const {rules, context, learned} = this.call;
    const sets = learned.sets.length > 0 ? learned.sets : [[]];
    let waiting: Promise<unknown>[] | undefined;
    const all = sets.map(names => {
      const values = new InputValues(rules, context);
      for (const name of names) values.add(name);
      const settled = values.settled();
      if (settled) (waiting ??= []).push(settled);
      return values;
    });
    const finish = (): void => {
      this.all = all.map(values => ({key: this.keyOf(values), values}));
    };
    if (waiting) return Promise.all(waiting).then(finish);
    return void finish();
  }

  keyOf(values: InputValues): string {
    // Inputs with a problem give a key under which nothing is ever stored.
    const text = values.problem ?? String(values);
    if (text !== this.last?.text) {
      const key = `${this.call.prefix}:${shortDigestOf(this.base + text)}`;
      this.last = {text, key};
    }
    return this.last.key;
  }

  /** Gives a candidate with a fresh entry, else with a stale one, else the likeliest. */
  async choose(): Promise<[Candidate, Entry?]> {
    const {internals, label, learned} = this.call;
    const {all} = this;
    const entries = await Promise.all(
      all.map(({key}) => internals.reader.find(key)),
    );
    let index = entries.findIndex(each => each && Date.now() < each.freshUntil);
    if (index < 0) index = entries.findIndex(Boolean);
    if (index >= 0) return [all[index], entries[index]];
    if (!internals.shared || this.sharedSets) return [all[0]];
    this.sharedSets = learned.addNote(await internals.shared.readNote(label));
    const tried = all.map(({values}) => values.names);
    if (learned.sets.every(names => includes(tried, names))) return [all[0]];
    await this.update();
    return this.choose();
  }

  /** Stores the learned sets for other instances, if they lack this one. */
  async share(names: Names): Promise<void> {
    const {internals, label, learned} = this.call;
    const isPlain = learned.sets.length === 1 && names.length === 0;
    if (!this.sharedSets || isPlain || includes(this.sharedSets, names)) return;
    await internals.shared?.writeNote(label, learned.toNote());
  }
}

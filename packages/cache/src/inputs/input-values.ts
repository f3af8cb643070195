import {Context, transformValueOrPromise, ValueOrPromise} from '@loopback/core';
import {propertyName} from '@loopwire/core/http';
import {messageOf} from '@loopwire/core/internal';
import {keyOfArguments} from '../service/names';
import {Indescribable} from '../service/values/describe';
import {Budget} from './budget';
import {addedFieldsOf, requestContextOf} from './contexts';
import {InputDescriber} from './describe-data';
import {stateTextOf} from './early-state';
import {FieldSnapshot} from './fields';
import {CallInputs, textOf} from './input-text';
import {Creation} from './instances';
import {
  BINDING_KEYS,
  CONTEXT_FIELD,
  fieldName,
  quotedKeyOf,
  SHAPE,
  TENANT,
} from './names';
import {unobserved} from './request-reads';
import {InputRules} from './rules';
import {BoundValue, Read, valueOf} from './values';
import {Widening} from './widening';

export const MAX_INPUTS = 256;

/** Some of a request's inputs, each as text that is equal for equal values. */
export class InputValues implements CallInputs {
  /** The text of each input by name. It is empty if the request lacks the input. */
  readonly texts = new Map<string, string>();
  /** Why these inputs cannot make a key. */
  problem?: string;
  /** Whether the principal was read, and left out because all callers share the run. */
  sharesPrincipal = false;
  /** Whether a `#private` field or the prototype was changed, which a refresh cannot repeat. */
  hasUnrepeatableChange = false;
  private pending?: Promise<unknown>[];

  constructor(
    readonly rules: InputRules,
    readonly context: Context,
    readonly budget = new Budget(),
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
    if (reads.some(({name}) => name === BINDING_KEYS))
      this.addFoundOrder(reads);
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

  /** Adds all fields of the request's context, because reads of them are not watched. */
  addContextFields(): void {
    const http = requestContextOf(this.context);
    for (const key of http ? addedFieldsOf(http) : []) {
      const name = CONTEXT_FIELD + propertyName(key);
      if (!this.rules.isIgnored(name)) this.add(name);
    }
  }

  /** Adds what has been done to an instance since it was made. */
  addChanges(fields: FieldSnapshot, method?: string): void {
    const {rules} = this;
    for (const change of fields.changes()) {
      if (rules.ignoresField(change)) continue;
      const name = fieldName(change);
      this.set(name, () => change.value);
      this.hasUnrepeatableChange ||=
        name.includes('#') || change.path.length === 0;
    }
    for (const place of fields.usedPlaces(method)) {
      if (!rules.ignoresField(place)) this.widen(fieldName(place));
    }
  }

  /** Gives the text for a call's arguments. Throws if they cannot make a key. */
  describeArguments(args: readonly unknown[]): string {
    const describer = new InputDescriber(this.budget, this.context);
    describer.keepsOrder = false;
    const text = keyOfArguments(args, describer);
    if (!describer.isPartial) return text;
    // A route's arguments come from its request, and a service's from anywhere.
    if (this.rules.options.isRoute) this.widen('argument:arguments');
    else
      this.problem ??=
        'part of an argument cannot be read; give the "key" option';
    return text;
  }

  describeMaking(creation: Creation): ValueOrPromise<string> {
    // Values that were made at the same time each seem to have read the others.
    if (this.described?.has(creation)) return 'above';
    const made = this.another(
      (this.described ?? new Set<Creation>()).add(creation),
    );
    made.addConstructorReads(creation.reads);
    if (creation.fields) made.addChanges(creation.fields);
    return transformValueOrPromise(made.settled(), () => {
      this.problem ??= made.problem;
      return JSON.stringify(String(made));
    });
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

  /** A search, as by `@inject.tag`, gives bindings in the order in which they were bound. */
  private addFoundOrder(reads: readonly Read[]): void {
    const found = reads
      .filter(read => read.value instanceof BoundValue && read.value.isOwn)
      .filter(read => this.rules.inputOf(read) === read.name)
      .map(read => read.name);
    if (found.length > 1) this.set(`earlier:${BINDING_KEYS}`, () => found);
  }

  private set(name: string, read: () => unknown): void {
    if (this.texts.has(name)) return;
    if (this.texts.size >= MAX_INPUTS) {
      this.problem ??= `it reads over ${MAX_INPUTS} inputs, such as ${name}; leave some out with "ignore"`;
      return;
    }
    this.texts.set(name, '');
    // Code that holds the request holds its context. A route has those fields already.
    if (name === SHAPE && !this.rules.options.isRoute) this.addContextFields();
    try {
      const text = unobserved(() => textOf(this, name, read()));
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
}

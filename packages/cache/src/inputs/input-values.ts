import {
  BindingKey,
  BindingScope,
  BindingType,
  Context,
  isPromiseLike,
  transformValueOrPromise,
  ValueOrPromise,
} from '@loopback/core';
import {messageOf} from '@loopwire/core/internal';
import {hasCachedValue} from '@loopwire/core/loopback';
import {Indescribable} from '../service/values/describe';
import {isRequestScoped, isShared, ownKeys, requestContextOf} from './contexts';
import {describeData, describeState} from './describe-data';
import {FieldChange, FieldSnapshot} from './fields';
import {localIdOf} from './identity';
import {creationOf} from './instances';
import {
  ALL_HEADERS,
  BINDING_KEYS,
  isUncountedKey,
  PRIVATE_FIELDS,
  propertyName,
  quotedKeyOf,
  USER,
} from './names';
import {unobserved} from './request-reads';
import {InputRules} from './rules';
import {BoundValue, Read, valueOf} from './values';

export const MAX_INPUTS = 256;

/** Some of a request's inputs, each as text that is equal for equal values. */
export class InputValues {
  /** The text of each input by name. It is empty if the request lacks the input. */
  readonly texts = new Map<string, string>();
  /** Why these inputs cannot make a key. */
  problem?: string;
  private pending?: Promise<unknown>[];

  constructor(
    private readonly rules: InputRules,
    private readonly context: Context,
  ) {}

  /** Gives the request's inputs that count whether or not they are read. */
  static always(rules: InputRules, context: Context): InputValues {
    const values = new InputValues(rules, context);
    unobserved(() => {
      const headers = requestContextOf(context)?.request.headers;
      for (const [name, header] of rules.alwaysWithHeaders) {
        const value = header ? headers?.[header] : valueOf(name, context);
        if (value !== undefined) values.set(name, () => value);
      }
    });
    return values;
  }

  get names(): string[] {
    return [...this.texts.keys()].sort();
  }

  /** Adds what was read, if it counts. The first value of a name stands. */
  addRead(read: Read): void {
    const name = this.rules.inputOf(read);
    if (name === read.name) this.set(name, () => read.value);
    else if (name) this.add(name);
  }

  /** Adds a constructor's reads, leaving out those that found nothing. */
  addFound(reads: readonly Read[]): void {
    for (const read of reads) if (read.value !== undefined) this.addRead(read);
  }

  add(name: string): void {
    this.set(name, () => valueOf(name, this.context));
  }

  /** Adds what was set on an instance, other than in an ignored binding's value. */
  addChanges(fields: FieldSnapshot): void {
    const {rules, context} = this;
    const isIgnored = (holder: object): boolean =>
      unobserved(() =>
        context
          .find(({key}) => rules.isIgnored(`binding:${key}`))
          .some(
            binding =>
              binding.source?.value === holder ||
              creationOf(binding, context)?.instance === holder,
          ),
      );
    this.addFields(fields.changes(context, isIgnored));
  }

  /** Refuses an instance with `#private` state that other code may have changed. */
  addPrivateState(fields: FieldSnapshot): void {
    if (!fields.hasPrivateState || this.rules.isIgnored(PRIVATE_FIELDS)) return;
    const why = 'is set by a method of its class, and cannot be read';
    this.refuse(PRIVATE_FIELDS, new Indescribable(why));
  }

  addFields(changes: readonly FieldChange[]): void {
    for (const [path, value] of changes) {
      const name = `field:${path.map(propertyName).join('.')}`;
      if (!this.rules.isIgnored(name)) this.set(name, () => value);
    }
  }

  /** Whether an input is no longer what it was when it was read. */
  hasChanged(name: string): boolean {
    const now = new InputValues(this.rules, this.context);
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
    const {rules, context} = this;
    if (name === BINDING_KEYS) {
      const counts = (key: string): boolean =>
        !isUncountedKey(key) && rules.counts(`binding:${key}`);
      return JSON.stringify(ownKeys(context).filter(counts).sort());
    }
    if (value === undefined) return '';
    if (typeof value === 'string') return JSON.stringify(value);
    if (name === ALL_HEADERS) {
      const headers = Object.entries(value as object);
      return JSON.stringify(
        headers.filter(([key]) => rules.counts(`header:${key}`)).sort(),
      );
    }
    if (value instanceof BoundValue) return this.describeBound(name, value);
    if (name.startsWith('resolved:') && isPromiseLike(value)) {
      return value.then(late => unobserved(() => this.describe('', late)));
    }
    // The methods of a user's profile say nothing about who the user is.
    return describeData(value, context, name === USER ? 'functions' : 'none');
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
    if (!isOwn) return this.describeInstance(bound);
    // A class's reads are seen while it is made. A factory may have closed over
    // anything, so only its value can stand for it.
    if (source && source.type !== BindingType.DYNAMIC_VALUE) {
      const type = `class ${localIdOf(source.value)}`;
      if (binding.scope === BindingScope.TRANSIENT) return type;
      if (isRequestScoped(binding)) {
        const instance = this.describeInstance(bound);
        return transformValueOrPromise(instance, text => type + text);
      }
    }
    return transformValueOrPromise(binding.getValue(context), data);
  }

  /** A request-scoped value counts as what was read to make it, and its state. */
  private describeInstance(bound: BoundValue): ValueOrPromise<string> {
    const {binding, context} = bound;
    const creation = creationOf(binding, context);
    if (!creation) {
      // One that is not made yet holds nothing: the run will see it being made.
      const home = context.getResolutionContext(binding)!;
      if (isShared(home) || !hasCachedValue(binding, home)) return '';
      throw new Indescribable('is still being made, or was made unobserved');
    }
    const isClass = binding.type === BindingType.CLASS;
    const state = describeState(creation, context, isClass);
    const made = new InputValues(this.rules, this.context);
    made.addFound(creation.reads);
    return transformValueOrPromise(made.settled(), () => {
      this.problem ??= made.problem;
      return state + JSON.stringify(String(made));
    });
  }
}

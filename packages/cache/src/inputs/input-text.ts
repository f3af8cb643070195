// Gives the text that stands for one input in a key. A binding is described by how it
// gets its value, and data by `describe-data.ts`.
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
import {hasCachedValue, ownBindingsOf} from '@loopwire/core/loopback';
import {IncomingMessage} from 'node:http';
import {Indescribable} from '../service/values/describe';
import {Budget} from './budget';
import {isRequestScoped, isShared, ownContexts} from './contexts';
import {InputDescriber} from './describe-data';
import {localIdOf} from './identity';
import {Creation, creationOf} from './instances';
import {
  ALL_HEADERS,
  ALL_RESPONSE_HEADERS,
  BINDING_KEYS,
  isUncountedKey,
  SHAPE,
  TENANT,
  USER,
} from './names';
import {unobserved} from './request-reads';
import {InputRules} from './rules';
import {shapeOf, WRITTEN} from './taps/request.tap';
import {BoundValue, valueOf} from './values';
import {Widening} from './widening';

/** The set of inputs that the text is for. */
export interface CallInputs {
  readonly rules: InputRules;
  readonly context: Context;
  readonly budget: Budget;
  readonly widening: Widening;
  problem?: string;
  /** Describes what was read to make a value, and what has been changed in it since. */
  describeMaking(creation: Creation): ValueOrPromise<string>;
}

/** The text is empty if the request lacks the input. Throws `Indescribable`. */
export function textOf(
  inputs: CallInputs,
  name: string,
  value: unknown,
): ValueOrPromise<string> {
  const {rules} = inputs;
  if (name === BINDING_KEYS) return describeOwnBindings(inputs);
  if (
    isPromiseLike(value) &&
    (name === TENANT || name.startsWith('resolved:'))
  ) {
    return value.then(late => unobserved(() => textOf(inputs, name, late)));
  }
  if (name === TENANT && value === undefined) {
    inputs.problem ??= "its request has no tenant, and its scope is 'tenant'";
  }
  if (value === undefined) return '';
  if (typeof value === 'string') {
    inputs.budget.spend(value);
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
    const tags = value.isOwn ? describeTags(inputs, name, value.binding) : '';
    const text = describeBound(inputs, name, value);
    return tags ? transformValueOrPromise(text, each => each + tags) : text;
  }
  // A principal counts on every request, so a function in it must not end caching.
  return describeData(inputs, name, value, name === USER);
}

/** If `isLenient`, a field that cannot be described only widens the key. */
function describeData(
  inputs: CallInputs,
  name: string,
  value: unknown,
  isLenient = false,
): string {
  const describer = new InputDescriber(inputs.budget, inputs.context);
  describer.isLenient = isLenient;
  // Two principals with the same properties are the same caller.
  describer.keepsOrder = name !== USER;
  const text = describer.describe(value);
  return describer.isPartial ? text + inputs.widening.textFor(name) : text;
}

/** A search may go by a binding's key or by its tags, and finds them in this order. */
function describeOwnBindings(inputs: CallInputs): string {
  const found = ownContexts(inputs.context)
    .flatMap(each => [...ownBindingsOf(each).values()])
    .filter(
      ({key}) => !isUncountedKey(key) && inputs.rules.counts(`binding:${key}`),
    )
    .map(each => each.key + describeTags(inputs, `binding:${each.key}`, each));
  return JSON.stringify(found);
}

function describeTags(
  inputs: CallInputs,
  name: string,
  {tagMap}: Readonly<Binding>,
): string {
  return Object.keys(tagMap).length > 0
    ? describeData(inputs, name, tagMap)
    : '';
}

function describeBound(
  inputs: CallInputs,
  name: string,
  bound: BoundValue,
): ValueOrPromise<string> {
  const {binding, source, context, isOwn} = bound;
  const data = (value: unknown): ValueOrPromise<string> =>
    unobserved(() => textOf(inputs, name, value));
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
  if (!isOwn) return describeInstance(inputs, name, bound);
  // A class's reads are seen while it is made. A factory may have closed over
  // anything, so only its value can stand for it.
  if (source && source.type !== BindingType.DYNAMIC_VALUE) {
    const type = `class ${localIdOf(source.value)}`;
    if (binding.scope === BindingScope.TRANSIENT) return type;
    if (isRequestScoped(binding)) {
      const instance = describeInstance(inputs, name, bound);
      return transformValueOrPromise(instance, text => type + text);
    }
  }
  return transformValueOrPromise(binding.getValue(context), data);
}

/** A request-scoped value counts as what was read to make it, and its state. */
function describeInstance(
  inputs: CallInputs,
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
  const state = creation.fields ? '' : describeProvided(inputs, name, creation);
  return transformValueOrPromise(
    inputs.describeMaking(creation),
    made => state + made,
  );
}

/** Describes what a provider or a factory gave. */
function describeProvided(
  inputs: CallInputs,
  name: string,
  {instance, exposed}: Creation,
): string {
  const {isRoute} = inputs.rules.options;
  if (isRoute && exposed) return describeData(inputs, name, instance);
  const describer = new InputDescriber(inputs.budget, inputs.context);
  describer.isLenient = true;
  const text = describer.describe({instance});
  // Only the route's controller was given this value. Its snapshot detects any
  // access, so the key need not widen.
  return describer.isPartial && !isRoute
    ? text + inputs.widening.textFor(name)
    : text;
}

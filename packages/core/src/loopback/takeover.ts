import {
  BindingAddress,
  Constructor,
  Context,
  describeInjectedArguments,
  describeInjectedProperties,
} from '@loopback/core';

const SEQUENCE = 'rest.sequence';

/**
 * Gives a test of whether a context's sequence injects one of these actions,
 * by value or by getter. Such a sequence has taken over the decorator's job.
 */
export function sequenceInjects(
  ...actions: BindingAddress[]
): (context: Context) => boolean {
  const keys = new Set(actions.map(String));
  const answers = new WeakMap<Constructor<unknown>, boolean>();
  return context => {
    const sequence = context.getBinding(SEQUENCE, {
      optional: true,
    })?.valueConstructor;
    if (!sequence) return false;
    let answer = answers.get(sequence);
    if (answer === undefined) {
      answer = [
        ...describeInjectedArguments(sequence, ''),
        ...Object.values(describeInjectedProperties(sequence.prototype)),
      ].some(
        injection => injection && keys.has(String(injection.bindingSelector)),
      );
      answers.set(sequence, answer);
    }
    return answer;
  };
}

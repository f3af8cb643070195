import {show} from '@loopwire/core/internal';
import {pubSubError} from '../errors';
import type {Authorize} from './types';

/** Throws or rejects on a refusal. It returns a promise only if `authorize` does. */
export function checkAllowed(
  authorize: Authorize,
  action: 'publish' | 'subscribe',
  topic: string,
  context: unknown,
): Promise<void> | undefined {
  const check = (answer: unknown): undefined => {
    if (answer === true) return undefined;
    const message = `Not allowed to ${action} to ${show(topic)}`;
    throw pubSubError('FORBIDDEN', message);
  };
  const answer = authorize(action, topic, context);
  return typeof answer === 'object'
    ? Promise.resolve(answer).then(check)
    : check(answer);
}

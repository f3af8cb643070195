import type {Mutex} from '@loopwire/core/async';
import {show} from '@loopwire/core/internal';
import {pubSubError} from '../errors';
import type {SchemaCompiler} from '../schemas/compiler';
import type {TopicTemplates} from '../topics/templates';
import type {Settings} from './options';
import type {Authorize} from './types';

/** The running totals of `stats()`. */
export class Counters {
  published = 0;
  delivered = 0;
  dropped = 0;
  unrouted = 0;
  trimmed = 0;
  retries = 0;
  deadLetters = 0;
  failures = 0;
  reconnects = 0;
}

/** What the classes behind one `PubSubService` share. */
export interface ServiceInternals {
  readonly settings: Settings;
  readonly counters: Counters;
  /** Is held while any subscriber handles a message that may cause a crash. */
  readonly isolationLock: Mutex;
  readonly schemas: SchemaCompiler;
  /** The known topic templates, which name the spans of sent messages. */
  readonly templates: TopicTemplates;
  /** Counts a failure that reaches no caller, and emits `failure`. */
  report(error: unknown, detail?: object): void;
  /** Returns an id that no other message has. */
  nextId(): string;
}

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

import {withTimeout} from '@loopwire/core/async';
import {codeOf, messageOf, RelayError, show} from '@loopwire/core/internal';
import {pubSubError, PubSubErrorCodes} from '../../errors';
import type {ServiceInternals} from '../internals';
import type {HeldMessage} from './held-messages';

/** How long `authorize` must have thrown for a message before that is refused, in `timeout`s. */
const REFUSE_AFTER_TIMEOUTS = 0.5;
/** The same, if there is no topic for which it has ever answered. */
const UNPROVEN_AFTER_TIMEOUTS = 6;

interface Answer {
  /** Why the message may not be sent. */
  error?: unknown;
  /** Whether `authorize` threw or timed out, and so has not decided. */
  hasFailed?: boolean;
}

/**
 * Asks `authorize` about an outbox's changes. It may throw because its database is
 * down, and then all rows must wait. Or it may throw for one topic, whose row must
 * not hold up the others. Whether it answers for another topic tells which it is.
 */
export class RelayAuthorizer {
  /** The latest topic for which `authorize` has decided. */
  private answeredTopic?: string;
  /** The message at which the rows wait. */
  private blocked?: {id: string; since: number};

  constructor(private readonly internals: ServiceInternals) {}

  /** Gives the error of each message that may not be sent now. It never rejects. */
  async errorsOf(messages: HeldMessage[]): Promise<unknown[]> {
    const answers = await Promise.all(
      messages.map(({topic, unchecked}): Answer | Promise<Answer> =>
        unchecked ? this.ask(topic) : {},
      ),
    );
    const first = answers.findIndex(({hasFailed}) => hasFailed);
    const errors = answers.map(({error}) => error);
    if (first < 0) return errors;
    const waited = this.timeoutsWaitedAt(messages[first].id);
    if (waited >= REFUSE_AFTER_TIMEOUTS && (await this.worksOtherwise())) {
      return Promise.all(
        answers.map(({error, hasFailed}, index) =>
          hasFailed ? this.askLastTime(messages[index].topic) : error,
        ),
      );
    }
    const {topic} = messages[first];
    // Later messages wait too, so that none overtakes this one.
    const waiting: RelayError = {needsBatch: true};
    const error = failure('UNAVAILABLE', topic, errors[first]);
    errors.fill(Object.assign(error, waiting), first);
    // This is more likely an outage, so give up one message at a time, and slowly.
    if (this.answeredTopic === undefined && waited >= UNPROVEN_AFTER_TIMEOUTS) {
      errors[first] = failure('FORBIDDEN', topic, answers[first].error);
    }
    return errors;
  }

  /** Gives how long the rows have waited at this message, in `timeout`s. */
  private timeoutsWaitedAt(id: string): number {
    const now = performance.now();
    if (this.blocked?.id !== id) this.blocked = {id, since: now};
    return (now - this.blocked.since) / this.internals.settings.timeout;
  }

  /** Whether `authorize` still answers for a topic for which it did before. */
  private async worksOtherwise(): Promise<boolean> {
    const topic = this.answeredTopic;
    return topic !== undefined && !(await this.ask(topic)).hasFailed;
  }

  /** An outage may have ended since the last answer, so ask again before refusing. */
  private async askLastTime(topic: string): Promise<unknown> {
    const {error, hasFailed} = await this.ask(topic);
    return hasFailed ? failure('FORBIDDEN', topic, error) : error;
  }

  private async ask(topic: string): Promise<Answer> {
    const {internals} = this;
    let refusal: unknown;
    try {
      const answer = internals.checkAllowed('publish', topic, undefined);
      if (answer)
        await withTimeout(answer, internals.settings.timeout, 'authorize');
    } catch (error) {
      if (codeOf(error) !== PubSubErrorCodes.FORBIDDEN)
        return {error, hasFailed: true};
      refusal = error;
    }
    this.answeredTopic = topic;
    return {error: refusal};
  }
}

function failure(
  kind: 'UNAVAILABLE' | 'FORBIDDEN',
  topic: string,
  cause: unknown,
): Error {
  const message = `"authorize" failed for ${show(topic)}: ${messageOf(cause)}`;
  return pubSubError(kind, message, {cause});
}

import {codeOf} from '@loopwire/core/internal';
import type {LazyChannel} from './channels';
import {RESOURCE_LOCKED} from './refusals';

export interface QueueLock {
  /** Gives false if somebody else has it. */
  take(): Promise<boolean>;
  release(): Promise<void>;
}

/**
 * The locks of one connection. A lock is an exclusive queue, which the broker
 * deletes when the connection ends, on whichever node of a cluster that is.
 */
export class Locks {
  /** The broker lets one connection declare the same exclusive queue twice. */
  private readonly taken = new Set<string>();

  constructor(private readonly admin: LazyChannel) {}

  named(queue: string): QueueLock {
    const {admin, taken} = this;
    return {
      take: () =>
        admin
          .alone(async channel => {
            if (taken.has(queue)) return false;
            await channel.assertQueue(queue, {exclusive: true, durable: false});
            taken.add(queue);
            return true;
          })
          .catch(
            error => codeOf(error) !== RESOURCE_LOCKED && Promise.reject(error),
          ),
      release: () =>
        admin.alone(async channel => {
          taken.delete(queue);
          await channel.deleteQueue(queue);
        }),
    };
  }
}

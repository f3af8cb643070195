import {Transaction} from '@loopwire/core/data';
import {randomBytes} from 'node:crypto';
import {Outbox} from './outbox';

// With the time and a count, it makes an id in the form of pubsub's own.
const SOURCE = randomBytes(9).toString('hex');
let count = 0;

export interface ChangeMessage {
  topic: string;
  /** JSON. */
  body: string;
  headers?: Record<string, string>;
}

/**
 * Writes changes, and their cache tags, to the outbox. Size and `authorize` are
 * left to the relay: a change that is refused does not fail its write.
 */
export async function storeChanges(
  outbox: Outbox,
  transaction: Transaction,
  changes: ChangeMessage[],
  tags: Iterable<string[]>,
): Promise<void> {
  const cache = await outbox.context.cache();
  const journal = outbox.journalOf(transaction);
  for (const some of cache?.isShared ? tags : []) {
    void journal.add('invalidation', {tags: some});
  }
  for (const change of changes) {
    void journal.add('message', {
      id: `${Date.now()}-${SOURCE}-${++count}`,
      ...change,
      contentType: 'application/json',
      unchecked: true,
    });
  }
  await journal.written;
}

import type {Job, Queue} from 'bullmq';
import {randomUUID} from 'node:crypto';
import {DeliveryRecord, originOfRecord} from '../../deliveries/record';
import {Consumer} from '../types';
import {QueueConnection, Session} from './connection';

const FORMAT = 'parked.v1';
const MAX_NOTES = 8;

type FlowEntry = ReturnType<Job['toFlowEntry']>;

/**
 * Parks the deliveries of a busy origin on the server, with BullMQ's flows. A
 * parked delivery stays the same job, and waits for a child job: a "ticket" in a
 * queue for its origin, which no worker reads. Removing the ticket makes the
 * delivery due, in one step.
 *
 * "Notes" in one more queue tell which origins have tickets. Each write of tickets
 * adds a note in the same transaction. A note is removed only if, after it was
 * read, the tickets were seen to be gone. So no crash or race hides a ticket.
 *
 * As stored, a parked job is in the state `waiting-children`. Tickets are empty
 * jobs in the queue `parked.v1.<origin>`, and notes are empty jobs in `parked.v1`
 * with the id `<origin>.<uuid>`. The origin is in base64url.
 */
export class Parking {
  /** The ids of the notes that this process knows, by origin. */
  private notes = new Map<string, string[]>();

  constructor(
    private readonly connection: QueueConnection,
    private readonly consumer: Consumer,
  ) {}

  has(origin: string): boolean {
    return this.notes.has(origin);
  }

  /** Stores new deliveries as parked, behind those that are parked already. */
  add(records: DeliveryRecord[]): Promise<void> {
    return this.connection.run(session =>
      this.write(session, records, record => [
        session
          .job(record.id, record)
          .toFlowEntry({addToWaitingChildren: true}),
        this.ticketFor(session, record, 'last'),
      ]),
    );
  }

  /** Parks deliveries that are already stored. They are older, so they go first. */
  addTickets(records: DeliveryRecord[]): Promise<void> {
    return this.connection.runExclusive(session =>
      this.write(session, records, record => [
        this.ticketFor(session, record, 'first'),
      ]),
    );
  }

  /** Makes up to `count` of an origin's deliveries due, and returns how many. */
  async unpark(origin: string, count: number): Promise<number> {
    const {connection} = this;
    const notes = [...(this.notes.get(origin) ?? [])];
    try {
      const {length} = await connection.run(session =>
        ticketsOf(session, origin).clean(
          0,
          count,
          session.backend.tickets.state,
        ),
      );
      if (length < count) {
        this.notes.delete(origin);
        await this.removeNotes(notes);
        await connection.run(session =>
          session.backend.tidy(ticketsOf(session, origin)),
        );
      }
      return length;
    } catch (error) {
      connection.reportError(error);
      return 0;
    }
  }

  /** Removes the tickets of a delivery that is not parked. */
  removeTickets(record: DeliveryRecord): Promise<void> {
    return this.connection.run(async session => {
      const tickets = ticketsOf(session, originOfRecord(record));
      // On PostgreSQL, `removeUnprocessedChildren` leaves the job waiting for them.
      const {unprocessed = []} = await session.job(record.id).getDependencies();
      for (const key of unprocessed) {
        await tickets.remove(tickets.getBackend().parseNodeKey(key).id);
      }
    });
  }

  /** Learns which origins other instances have parked deliveries for. */
  async refresh(): Promise<void> {
    const ids = await this.connection.run(session =>
      notesOf(session).getRanges(['wait'], 0, -1),
    );
    this.notes = new Map();
    for (const id of ids) this.learn(id);
    for (const [origin, notes] of [...this.notes]) {
      if (notes.length <= MAX_NOTES) continue;
      // A newer note covers all that the older ones did.
      const older = [...notes];
      const jobId = noteId(origin);
      await this.connection.run(session =>
        notesOf(session).add('note', {}, {jobId}),
      );
      await this.removeNotes(older);
    }
  }

  private learn(id: string): void {
    const origin = Buffer.from(id.split('.')[0], 'base64url').toString();
    const notes = this.notes.get(origin);
    if (notes) notes.push(id);
    else this.notes.set(origin, [id]);
    this.consumer.onParked(origin);
  }

  // Remove them one by one, to leave PostgreSQL's pool free for deliveries.
  private async removeNotes(ids: string[]): Promise<void> {
    for (const id of ids) {
      await this.connection.run(session => notesOf(session).remove(id));
    }
  }

  private async write(
    session: Session,
    records: DeliveryRecord[],
    entriesOf: (record: DeliveryRecord) => FlowEntry[],
  ): Promise<void> {
    const origins = new Set(records.map(originOfRecord));
    const notes = [...origins].map(noteId);
    const {Job} = this.connection.bull;
    // `FlowProducer.addBulk` would resolve even when the server refuses.
    const results = await session.queue
      .getBackend()
      .addFlow([
        ...notes.map(id =>
          new Job(notesOf(session), 'note', {}, {}, id).toFlowEntry(),
        ),
        ...records.flatMap(entriesOf),
      ]);
    for (const [error] of results) if (error) throw error;
    for (const id of notes) this.learn(id);
  }

  private ticketFor(
    session: Session,
    record: DeliveryRecord,
    position: 'first' | 'last',
  ): FlowEntry {
    const parent = {id: record.id, queue: session.queue.qualifiedName};
    const parentKey = session.queue.toKey(record.id);
    const tickets = ticketsOf(session, originOfRecord(record));
    // Backdate it, as `clean` spares jobs that are newer than its caller's clock.
    const options = {
      ...session.backend.tickets[position],
      parent,
      timestamp: 1,
    };
    const {Job} = this.connection.bull;
    return new Job(tickets, 'ticket', {}, options, randomUUID()).toFlowEntry({
      parentKey,
      parentDependenciesKey: `${parentKey}:dependencies`,
    });
  }
}

function notesOf(session: Session): Queue {
  return session.subqueue(FORMAT);
}

function ticketsOf(session: Session, origin: string): Queue {
  return session.subqueue(`${FORMAT}.${encode(origin)}`);
}

function noteId(origin: string): string {
  return `${encode(origin)}.${randomUUID()}`;
}

// Neither a queue's name nor a job's id can hold a colon.
function encode(origin: string): string {
  return Buffer.from(origin).toString('base64url');
}

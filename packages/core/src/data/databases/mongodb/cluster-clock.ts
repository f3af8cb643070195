// Each reply tells how far its server has got in the replica set's history. That
// shows when a read may be out of date although no write has invalidated it.
import {Row} from '../../juggler';
import {SentCommand, Server} from './driver';

/** Turns a BSON timestamp, of seconds and a counter, into a number that sorts alike. */
export function timeOf(timestamp: unknown): number {
  const given = timestamp as
    {getHighBits(): number; getLowBits(): number} | undefined;
  if (!given?.getHighBits) return 0;
  return clusterTime(given.getHighBits() >>> 0, given.getLowBits() >>> 0);
}

export function clusterTime(seconds: number, counter: number): number {
  return seconds * 2 ** 21 + Math.min(counter, 2 ** 21 - 1);
}

/** The time of the latest invalidated write, by replica set. One datasource may read what another writes. */
const writtenAt = new Map<string | undefined, number>();

export function noteWrite(setName: string | undefined, time: number): void {
  if (time > (writtenAt.get(setName) ?? 0)) writtenAt.set(setName, time);
}

/** Follows the reads of one datasource. */
export class ClusterClock {
  /** How far each server had got at its latest read that may have lagged. */
  private readonly reachedAt = new WeakMap<Server, number>();
  /** The latest read from each primary, by its election, unless a majority is known to have that state. */
  private readonly unconfirmedReads = new Map<string, number>();

  /** Call it before a read. It gives a function that takes the reply, and tells whether that may lack a write. */
  beforeRead(command: SentCommand): (reply?: Row) => boolean {
    const {server} = command;
    const {electionId, setName} = server.description;
    const lags = mayLag(command);
    const mayBeBehind =
      lags && (this.reachedAt.get(server) ?? 0) < (writtenAt.get(setName) ?? 0);
    return reply => {
      const time = timeOf(reply?.operationTime);
      if (lags) this.reachedAt.set(server, time);
      else if (electionId && time) {
        const election = String(electionId);
        this.unconfirmedReads.set(
          election,
          Math.max(time, this.unconfirmedReads.get(election) ?? 0),
        );
      }
      return mayBeBehind;
    };
  }

  /**
   * Notes that a majority has all up to `time`, under this election. Gives whether an
   * earlier primary was read beyond what a majority had, as that may have been rolled back.
   */
  confirm(election: string, time: number): boolean {
    let mayBeRolledBack = false;
    for (const [each, readAt] of this.unconfirmedReads) {
      // An election's id grows with its term.
      if (each < election) mayBeRolledBack = true;
      if (each < election || (each === election && readAt <= time))
        this.unconfirmedReads.delete(each);
    }
    return mayBeRolledBack;
  }
}

/** A secondary, or what a majority has, may lack a write that the primary has acknowledged. */
function mayLag({server, body, options}: SentCommand): boolean {
  const {level} = Object(body.readConcern);
  if (level === 'majority' || level === 'snapshot') return true;
  const {type} = server.description;
  if (type === 'Mongos')
    return (options.readPreference?.mode ?? 'primary') !== 'primary';
  return type === 'RSSecondary';
}

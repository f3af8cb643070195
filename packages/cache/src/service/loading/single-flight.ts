import {Deadline, Deferred} from '@loopwire/core/async';
import type {History} from '../../stores/memory/history';
import type {Policy} from '../policy';
import type {LoadStart} from '../writer';
import type {Client, LoadMode, Outcome} from './types';

/** Callers wait at most this long for a load that another began. */
export const MAX_WAIT_MS = 30_000;

/** A load that is under way, which later callers for the same key can join. */
export class InFlightLoad implements LoadStart {
  lease?: LoadStart['lease'];
  /** A newer load of the key has begun, so this one stores nothing. */
  superseded = false;
  /** It is there once the load has ended. An error is part of it. */
  outcome?: Outcome;
  private isClosed = false;
  /** It is `undefined` once a caller without a client, who cannot leave, has joined. */
  private clients?: Client[];
  /** It is created at need, because a batch has one load for each of its keys. */
  joined?: Deferred<Outcome | undefined>;

  constructor(
    readonly key: string,
    public tags: readonly string[],
    public since: number,
    /** Whether an older value is stored, which others may be served meanwhile. */
    readonly isRefresh: boolean,
    client?: Client,
  ) {
    this.clients = client && [client];
  }

  /** It is false for a load that is private or overdue, or whose clients have all left. */
  get isJoinable(): boolean {
    return !this.isClosed && !this.clients?.every(client => client.hasLeft());
  }

  /** Waits for the outcome. Gives `undefined` when the load is overdue. */
  join(client?: Client): Promise<Outcome | undefined> | Outcome | undefined {
    if (this.outcome ?? this.isClosed) return this.outcome;
    if (client) this.clients?.push(client);
    else this.clients = undefined;
    if (!this.joined) {
      const joined = (this.joined = new Deferred());
      const limit = new Deadline(MAX_WAIT_MS, () => this.close(), {
        unref: true,
      });
      void joined.promise.then(() => limit.cancel());
    }
    return this.joined.promise;
  }

  /** Lets nobody else join, and gives `outcome` to those who have. */
  close(outcome?: Outcome): void {
    this.isClosed = true;
    this.joined?.resolve(outcome);
  }
}

/**
 * Prevents a stampede: concurrent callers for one key share one load. The
 * callers' concurrency bounds its size.
 */
export class SingleFlight {
  activeLoads = 0;
  private readonly byKey = new Map<string, InFlightLoad>();

  constructor(private readonly history: History) {}

  /** Gives the load of `key`, unless it is known to be of no use to another caller. */
  joinable(key: string): InFlightLoad | undefined {
    const found = this.byKey.get(key);
    return found?.isJoinable && !this.isOutdated(found) ? found : undefined;
  }

  /** Lets other callers join a load of `key`. Always call `run` next, or it never ends. */
  open(
    key: string,
    {tags, fresh = false}: Pick<Policy, 'tags' | 'fresh'>,
    {background, alone, client}: LoadMode,
  ): InFlightLoad {
    const since = this.history.version;
    const isRefresh = background ?? fresh;
    const inFlight = new InFlightLoad(key, tags, since, isRefresh, client);
    if (!alone) {
      const older = this.byKey.get(key);
      if (older) older.superseded = true;
      this.byKey.set(key, inFlight);
    }
    this.activeLoads++;
    return inFlight;
  }

  /** Ends the load with the outcome of `work`. It never rejects. */
  async run(inFlight: InFlightLoad, work: Promise<Outcome>): Promise<Outcome> {
    const {key} = inFlight;
    const outcome = await work.catch((error): Outcome => ({
      failure: {error},
    }));
    this.activeLoads--;
    if (this.byKey.get(key) === inFlight) this.byKey.delete(key);
    outcome.outdated = this.isOutdated(inFlight);
    inFlight.close((inFlight.outcome = outcome));
    return outcome;
  }

  private isOutdated({since, key, tags}: InFlightLoad): boolean {
    return this.history.changed(since, key, tags);
  }
}

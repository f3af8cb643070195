import type {History} from '../../stores/memory/history';
import type {Origin} from '../writer';
import type {Outcome} from './types';

/** A load that is under way. */
export interface Flight extends Origin {
  readonly key: string;
  /** Those that are known so far. */
  tags: readonly string[];
  /** Others may be served the stored value meanwhile. */
  readonly refresh: boolean;
  /** A newer load of the key has begun, so this one stores nothing. */
  superseded: boolean;
  /** Never rejects. */
  done: Promise<Outcome>;
}

type Work = (flight: Flight) => Promise<Outcome>;

/** One load per key at a time. Its size is that of the callers' concurrency. */
export class Flights {
  active = 0;
  private readonly byKey = new Map<string, Flight>();

  constructor(private readonly history: History) {}

  /** The load of `key`, unless it is known to be outdated. */
  joinable(key: string): Flight | undefined {
    const flight = this.byKey.get(key);
    return flight && !this.isOutdated(flight) ? flight : undefined;
  }

  /** Begins a load. Later callers can join it, unless it is `alone`. */
  launch(
    key: string,
    tags: readonly string[],
    {refresh = false, alone = false}: {refresh?: boolean; alone?: boolean},
    work: Work,
  ): Flight {
    const since = this.history.version;
    const flight = {key, tags, refresh, since, superseded: false} as Flight;
    if (!alone) {
      const older = this.byKey.get(key);
      if (older) older.superseded = true;
      this.byKey.set(key, flight);
    }
    // The promise comes first, as a loader may call the cache at once.
    let settle!: (outcome: Promise<Outcome>) => void;
    flight.done = new Promise(resolve => (settle = resolve));
    settle(this.fly(flight, work));
    return flight;
  }

  private async fly(flight: Flight, work: Work): Promise<Outcome> {
    this.active++;
    let outcome: Outcome;
    try {
      outcome = await work(flight);
    } catch (error) {
      outcome = {failure: {error}};
    }
    this.active--;
    if (this.byKey.get(flight.key) === flight) this.byKey.delete(flight.key);
    outcome.outdated = this.isOutdated(flight);
    return outcome;
  }

  private isOutdated({since, key, tags}: Flight): boolean {
    return this.history.changed(since, key, tags);
  }
}

import {EventEmitter, getEventListeners, setMaxListeners} from 'node:events';

const MAX_FLIGHTS = 10_000;
const MAX_UNSHARED = 1000;
const UNSHARED_MS = 120_000;

/**
 * How an origin request ended, for those who waited for it. `void`: it was
 * cut short or outdated, which says nothing of what another would get.
 */
export type Landing =
  | {kind: 'stored' | 'unshared' | 'void'}
  | {kind: 'error-status'; status: number}
  | {kind: 'timeout'; error: unknown};

// Many calls may share a signal. `fetch`, too, raises Node's limit for that.
function listenTo(signal: AbortSignal, listener: () => void): void {
  const {length} = getEventListeners(signal, 'abort');
  if (length === EventEmitter.defaultMaxListeners) {
    setMaxListeners(MAX_FLIGHTS, signal);
  }
  signal.addEventListener('abort', listener);
}

/** An origin request whose response others may be able to use. */
export class Flight {
  private readonly waiters = new Set<(landing: Landing) => void>();
  private landing?: Landing;

  constructor(
    readonly tags: string[],
    private readonly onLanded: () => void,
  ) {}

  get awaited(): boolean {
    return this.waiters.size > 0;
  }

  /** Only the first call counts. */
  land(landing: Landing): void {
    if (this.landing) return;
    this.landing = landing;
    this.onLanded();
    for (const wake of this.waiters) wake(landing);
  }

  /** Resolves early, as `unshared`, at the time limit or the signal. */
  wait(millis: number, signal?: AbortSignal): Promise<Landing> {
    if (this.landing) return Promise.resolve(this.landing);
    return new Promise(resolve => {
      const wake = (landing: Landing): void => {
        clearTimeout(timer);
        signal?.removeEventListener('abort', leave);
        this.waiters.delete(wake);
        resolve(landing);
      };
      const leave = (): void => wake({kind: 'unshared'});
      const timer = setTimeout(leave, millis);
      if (signal) listenTo(signal, leave);
      this.waiters.add(wake);
    });
  }
}

/** The origin requests under way, one for each place in the store. */
export class Flights {
  private readonly bySlot = new Map<string, Flight>();
  // Slots whose last response could not be shared, so waiting is of no use.
  private readonly unshared = new Map<string, number>();

  get(slot: string): Flight | undefined {
    return this.bySlot.get(slot);
  }

  /** Gives nothing if one is under way, or there are too many. */
  open(slot: string, tags: string[]): Flight | undefined {
    if (this.bySlot.has(slot) || this.bySlot.size >= MAX_FLIGHTS) {
      return undefined;
    }
    const flight = new Flight(tags, () => this.bySlot.delete(slot));
    this.bySlot.set(slot, flight);
    return flight;
  }

  /** Nobody waits any longer for a response that will not be stored. */
  outdate(matches: (slot: string, tags: string[]) => boolean): void {
    for (const [slot, flight] of this.bySlot) {
      if (matches(slot, flight.tags)) flight.land({kind: 'void'});
    }
  }

  isUnshared(slot: string): boolean {
    return (this.unshared.get(slot) ?? 0) > Date.now();
  }

  note(slot: string, shared: boolean): void {
    this.unshared.delete(slot);
    if (shared) return;
    if (this.unshared.size >= MAX_UNSHARED) {
      const [oldest] = this.unshared.keys();
      this.unshared.delete(oldest);
    }
    this.unshared.set(slot, Date.now() + UNSHARED_MS);
  }
}

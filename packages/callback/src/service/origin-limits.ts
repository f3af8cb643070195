import {LRUCache} from 'lru-cache';

/** How quickly an origin answered its last attempt. */
export type Speed = 'hanging' | 'slow' | 'quick';

/** The right to make one attempt, until it is passed to `release`. */
export interface Slot {
  origin: Origin;
  speed: Speed;
}

/** Is called with a slot, or with nothing if `close` comes first. */
export type Waiter = (slot?: Slot) => void;

const SPEEDS: Speed[] = ['hanging', 'slow', 'quick'];
const MAX_IDLE_ORIGINS = 10_000;

class Origin {
  running = 0;
  readonly waiters = new Set<Waiter>();
  // One iterator is reused, as each new one would step over all deleted waiters.
  readonly nextWaiters = this.waiters.values();

  constructor(
    readonly name: string,
    public lastSpeed?: Speed,
  ) {}

  /** Until its first answer, one attempt counts as slow and any more as hanging. */
  get speed(): Speed {
    return this.lastSpeed ?? (this.running === 0 ? 'slow' : 'hanging');
  }
}

/**
 * Limits the concurrent attempts to each origin, and to all together. Hanging
 * origins may use half of `maxActive`, and together with slow ones seven eighths,
 * so that no number of them shuts out a quick one.
 */
export class OriginLimits {
  isClosed = false;
  private readonly origins = new Map<string, Origin>();
  private readonly idle = new LRUCache<string, Speed>({max: MAX_IDLE_ORIGINS});
  private readonly taken = {hanging: 0, slow: 0, quick: 0};
  /** Origins that have waiters and are below their own limit. They take turns. */
  private readonly waitingOrigins = {
    hanging: new Set<Origin>(),
    slow: new Set<Origin>(),
    quick: new Set<Origin>(),
  };

  constructor(
    private readonly limits: {concurrency: number; maxActive: number},
  ) {}

  hasRoom(name: string): boolean {
    const origin = this.origins.get(name);
    if (!origin) return this.fits(this.idle.peek(name) ?? 'slow', 0);
    return origin.waiters.size === 0 && this.fits(origin.speed, origin.running);
  }

  tryAcquire(name: string): Slot | undefined {
    return this.hasRoom(name) ? this.take(this.originOf(name)) : undefined;
  }

  acquire(name: string): Slot | Promise<Slot | undefined> {
    return (
      this.tryAcquire(name) ?? new Promise(resolve => this.wait(name, resolve))
    );
  }

  /** Queues for a slot, after `tryAcquire` has returned nothing. */
  wait(name: string, waiter: Waiter): void {
    const origin = this.originOf(name);
    origin.waiters.add(waiter);
    this.update(origin);
  }

  stopWaiting(name: string, waiter: Waiter): void {
    const origin = this.originOf(name);
    origin.waiters.delete(waiter);
    this.update(origin);
  }

  /** Frees a slot. `speed` is absent when no attempt was made. */
  release({origin, speed: takenAs}: Slot, speed?: Speed): void {
    this.waitingOrigins[origin.speed].delete(origin);
    this.taken[takenAs]--;
    origin.running--;
    origin.lastSpeed = speed ?? origin.lastSpeed;
    this.update(origin);
    for (const each of SPEEDS) this.serveWaiters(each);
  }

  /** Calls every waiter without a slot, as the service is closing. */
  close(): void {
    this.isClosed = true;
    for (const origin of this.origins.values()) {
      for (const waiter of origin.waiters) waiter();
      origin.waiters.clear();
      this.update(origin);
    }
  }

  private serveWaiters(speed: Speed): void {
    const waitingOrigins = this.waitingOrigins[speed];
    if (waitingOrigins.size === 0) return;
    for (const origin of waitingOrigins) {
      if (!this.fits(speed, 0)) return;
      if (!this.fits(speed, origin.running)) continue;
      const waiter: Waiter = origin.nextWaiters.next().value;
      origin.waiters.delete(waiter);
      waitingOrigins.delete(origin);
      waiter(this.take(origin));
      this.update(origin);
    }
  }

  private fits(speed: Speed, running: number): boolean {
    const {concurrency, maxActive} = this.limits;
    const {hanging, slow, quick} = this.taken;
    if (running >= concurrency || hanging + slow + quick >= maxActive) {
      return false;
    }
    // An origin takes no more of a share than it leaves free for the others,
    // but one alone can reach its own limit, as far as the share allows.
    const within = (share: number, taken: number): boolean =>
      taken < Math.min(concurrency, share * maxActive) ||
      running < share * maxActive - taken;
    return (
      within(1, hanging + slow + quick) &&
      (speed === 'quick' || within(7 / 8, hanging + slow)) &&
      (speed !== 'hanging' || within(1 / 2, hanging))
    );
  }

  private take(origin: Origin): Slot {
    const {speed} = origin;
    this.taken[speed]++;
    origin.running++;
    return {origin, speed};
  }

  private originOf(name: string): Origin {
    let origin = this.origins.get(name);
    if (!origin) {
      origin = new Origin(name, this.idle.get(name));
      this.origins.set(name, origin);
    }
    return origin;
  }

  private update(origin: Origin): void {
    const {name, running, waiters, speed, lastSpeed} = origin;
    if (waiters.size === 0) this.waitingOrigins[speed].delete(origin);
    else if (running < this.limits.concurrency)
      this.waitingOrigins[speed].add(origin);
    if (waiters.size > 0 || running > 0) return;
    this.origins.delete(name);
    this.idle.set(name, lastSpeed);
  }
}

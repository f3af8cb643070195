/** Is told 0 to go ahead, or the milliseconds after which to come back. */
type Waiter = (comeBackIn: number) => void;

// Where waiting takes room, a lane keeps what it can serve in this time.
const PATIENCE = 1000;
const SWEEP_INTERVAL = 100;
const MIN_ABSENCE = 100;
const MAX_ABSENCE = 30_000;

class Lane {
  running = 0;
  /** A moving average of the time that an attempt takes. */
  pace = 0;
  /** Counted in sweeps, so that a pause of this process does not add to it. */
  stuckFor = 0;
  crowdedSince?: number;
  private waiters: Waiter[] = [];
  private head = 0;

  get waiting(): number {
    return this.waiters.length - this.head;
  }

  push(waiter: Waiter): void {
    this.waiters.push(waiter);
  }

  takeOldest(): Waiter {
    const waiter = this.waiters[this.head++];
    if (this.head * 2 >= this.waiters.length) {
      this.waiters = this.waiters.slice(this.head);
      this.head = 0;
    }
    return waiter;
  }

  takeNewest(): Waiter {
    return this.waiters.pop()!;
  }
}

/**
 * Limits the attempts to each destination, and to all of them together.
 *
 * A shared queue hands a process only so many deliveries, so those that wait
 * for a slow destination would keep out all others. With `turnAway`, they are
 * told to come back later.
 */
export class Lanes {
  active = 0;
  private readonly lanes = new Map<string, Lane>();
  /** Lanes that only `maxActive` holds up. They take turns. */
  private readonly ready = new Set<Lane>();
  private sweeper?: NodeJS.Timeout;

  constructor(
    private readonly limits: {concurrency: number; maxActive: number},
    private readonly turnAway: boolean,
  ) {}

  /** Gives 0 once there is a place, which `leave` must then give up. */
  enter(key: string): number | Promise<number> {
    let lane = this.lanes.get(key);
    if (!lane) this.lanes.set(key, (lane = new Lane()));
    const hasPlace = lane.running < this.limits.concurrency;
    if (hasPlace && this.active < this.limits.maxActive) {
      lane.crowdedSince = undefined;
      lane.running++;
      this.active++;
      return 0;
    }
    if (hasPlace) this.ready.add(lane);
    if (this.turnAway) {
      if (lane.waiting >= this.roomIn(lane)) return absenceFrom(lane);
      this.sweeper ??= setInterval(() => this.sweep(), SWEEP_INTERVAL);
    }
    return new Promise(resolve => lane!.push(resolve));
  }

  /** Gives whether another took the place. */
  leave(key: string, duration: number): boolean {
    const lane = this.lanes.get(key)!;
    lane.running--;
    this.active--;
    lane.stuckFor = 0;
    lane.pace += (duration - lane.pace) / 8;
    // The usual case under load: no other lane wants the place.
    if (lane.waiting > 0 && this.ready.size === 0) {
      this.admit(lane);
      return true;
    }
    if (lane.waiting > 0) this.ready.add(lane);
    else if (lane.running === 0) this.lanes.delete(key);
    return this.admitNext();
  }

  /** Tells all that wait to come back at once. */
  dismiss(): void {
    for (const [key, lane] of this.lanes) {
      while (lane.waiting > 0) lane.takeOldest()(1);
      if (lane.running === 0) this.lanes.delete(key);
    }
    this.ready.clear();
    this.stopSweeping();
  }

  private admitNext(): boolean {
    if (this.ready.size === 0) return false;
    const [lane] = this.ready;
    this.ready.delete(lane);
    this.admit(lane);
    return true;
  }

  private admit(lane: Lane): void {
    lane.running++;
    this.active++;
    lane.takeOldest()(0);
    if (lane.waiting > 0 && lane.running < this.limits.concurrency) {
      this.ready.add(lane);
    }
  }

  private roomIn({pace, stuckFor}: Lane): number {
    const perAttempt = Math.max(pace, stuckFor, 1);
    return Math.ceil((this.limits.concurrency * PATIENCE) / perAttempt);
  }

  private sweep(): void {
    let waiting = 0;
    for (const lane of this.lanes.values()) {
      lane.stuckFor += SWEEP_INTERVAL;
      const room = this.roomIn(lane);
      while (lane.waiting > room) lane.takeNewest()(absenceFrom(lane));
      waiting += lane.waiting;
    }
    if (waiting === 0) this.stopSweeping();
  }

  private stopSweeping(): void {
    clearInterval(this.sweeper);
    this.sweeper = undefined;
  }
}

// The longer a lane has been crowded, the less often its backlog is offered.
function absenceFrom(lane: Lane): number {
  const now = Date.now();
  lane.crowdedSince ??= now;
  const spread = Math.max(now - lane.crowdedSince, MIN_ABSENCE);
  return Math.ceil(MIN_ABSENCE + Math.random() * Math.min(spread, MAX_ABSENCE));
}

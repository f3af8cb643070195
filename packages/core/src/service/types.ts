import type {EventEmitter} from 'node:events';

/** The state of a service, as `health()` gives it. */
export interface Health {
  /** `degraded` means that a server is out of reach, but the service works. */
  status: 'up' | 'degraded' | 'down';
  /** Why the status is not `up`. */
  reason?: string;
}

/**
 * What every Loopwire service offers. It emits `failure` (error) for work that
 * failed in the background, and `timing` (operation, seconds).
 */
export interface Service extends EventEmitter {
  /** Connects. The first use does too, except after `close()`. */
  start(): Promise<void>;
  /** Drains within a time limit, and leaves no handle. Safe to call twice. */
  close(): Promise<unknown>;
  /** Gives counters and sizes, in a flat object. */
  stats(): object;
  /** Gives the state as last seen. It sends nothing to a server. */
  health(): Health;
}

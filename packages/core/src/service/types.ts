import type {EventEmitter} from 'node:events';

/** `degraded`: a server is out of reach, and the service works around it. */
export interface Health {
  status: 'up' | 'degraded' | 'down';
  reason?: string;
}

/**
 * What every Loopwire service offers. It emits `failure` (error) for work that
 * failed in the background, and `timing` (operation, seconds).
 */
export interface Service extends EventEmitter {
  /** Connects. The first use does that too; only after `close()` is it needed. */
  start(): Promise<void>;
  /** Drains within a time limit, and leaves no handle. Safe to call twice. */
  close(): Promise<unknown>;
  /** Flat counters and sizes. */
  stats(): object;
  /** The state as last seen. Sends nothing to a server. */
  health(): Health;
}

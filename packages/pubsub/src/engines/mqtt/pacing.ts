import {show} from '@loopwire/core/internal';
import {pubSubError} from '../../errors';
import {MAX_BACKLOG} from '../local-group';
import type {EngineHost, GroupSpec} from '../types';
import type {ReceiveWindow} from './receive-window';

const READ_AHEAD_WINDOW = 1000;

/** Leaves room for a window, which a broker may overrun. */
export const MAX_IN_MEMORY = MAX_BACKLOG + 10 * READ_AHEAD_WINDOW;

/** The Receive Maximum of a member's connection. */
export function windowFor({readAhead, prefetch}: GroupSpec): number {
  return readAhead ? READ_AHEAD_WINDOW : prefetch;
}

/**
 * Decides when a member leaves its backlog at the broker. A broker drops what
 * outgrows its queue and tells no client, so that is a last resort unless the
 * user has chosen `prefetch`, and a member that stays behind says so once.
 */
export class Pacing {
  private timer?: NodeJS.Timeout;
  private warned = false;

  constructor(
    private readonly window: ReceiveWindow,
    private readonly spec: GroupSpec,
    private readonly host: EngineHost,
  ) {}

  /** Takes the number of messages that have arrived, and are not handled. */
  update(unfinished: number): void {
    const {readAhead, prefetch} = this.spec;
    const held = Math.max(unfinished - (readAhead ? MAX_BACKLOG : 0), 0);
    this.window.hold(held);
    if (this.warned) return;
    if (held === 0) this.rest();
    else if (readAhead) this.warn(`is ${MAX_BACKLOG} messages behind`);
    else if (held >= prefetch) {
      this.timer ??= setTimeout(
        () => this.warn('stays behind by its whole "prefetch"'),
        this.host.heartbeat,
      ).unref();
    }
  }

  /** Fetches all that the broker holds. No `update` may follow. */
  stop(): void {
    this.rest();
    this.window.hold(0);
  }

  rest(): void {
    clearTimeout(this.timer);
    this.timer = undefined;
  }

  private warn(problem: string): void {
    this.warned = true;
    const message = `A member of the group ${show(this.spec.group)} ${problem}. The broker holds the rest, and drops what exceeds its queue limit ("max_queued_messages" in Mosquitto)`;
    this.host.report(pubSubError('OVERFLOW', message));
  }
}

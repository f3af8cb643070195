import {RequestContext} from '@loopback/rest';

const PROGRESS = Symbol('loopwire.cache.progress');

/** How far a sequence's actions have got with one request. */
export interface Progress {
  /**
   * `deferred`: the check action has left the whole job to the invocation.
   * `missed`: it asked a custom strategy, and the set action is to store.
   */
  check?: 'hit' | 'missed' | 'deferred';
  /** Whether the method's response may be stored; unset until it has run. */
  storable?: boolean;
}

type Tracked = RequestContext & {[PROGRESS]?: Progress};

/** Undefined until an action or the invocation has dealt with the request. */
export function progressOf(http: Tracked): Progress | undefined {
  return http[PROGRESS];
}

export function advance(http: Tracked, step: Progress): void {
  http[PROGRESS] = {...http[PROGRESS], ...step};
}

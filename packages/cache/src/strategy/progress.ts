import {Request} from '@loopback/rest';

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

type Tracked = Request & {[PROGRESS]?: Progress};

/** Undefined until an action or the invocation has dealt with the request. */
export function progressOf(request: Tracked): Progress | undefined {
  return request[PROGRESS];
}

export function advance(request: Tracked, step: Progress): void {
  request[PROGRESS] = {...request[PROGRESS], ...step};
}

import {executionAsyncResource} from 'node:async_hooks';

const kept: {tick?: object} = {};

/**
 * `process.nextTick` makes an object for each call, and Node calls it several times
 * for a request. If a full garbage collection finds none of those objects alive, as
 * on an idle server, V8 drops their hidden class, and from then on makes each one
 * five times as slowly. Holding on to one of them prevents that.
 */
export function keepTicksFast(): void {
  process.nextTick(() => (kept.tick ??= executionAsyncResource()));
}

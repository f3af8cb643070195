import {ErrorCodes, LoopwireError} from '@loopwire/core';
import {show} from '@loopwire/core/internal';

/** Refuses a back end that lacks `get`, `set` or `delete`. */
export function checkBackEnd(
  store: string,
  what: string,
  given: unknown,
): void {
  const methods = Object(given) as Record<string, unknown>;
  const names = ['get', 'set', 'delete'];
  if (names.every(name => typeof methods[name] === 'function')) return;
  throw new LoopwireError(
    ErrorCodes.INVALID_ARGUMENT,
    `${store} needs ${what} with get(), set() and delete(), not ${show(given)}`,
  );
}

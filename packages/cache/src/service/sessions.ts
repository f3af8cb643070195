import {sessionHandleOf, TransactionHandle} from '@loopwire/core/data';
import {isPlainObject} from '@loopwire/core/internal';

/** Gives the transaction of a MongoDB session among the arguments, by itself or as `{session}`. */
export function sessionIn(
  args: readonly unknown[],
): TransactionHandle | undefined {
  for (const argument of args) {
    // A request has a `session` too, and to read that would make it an input.
    const handle = sessionHandleOf(
      isPlainObject(argument) ? argument.session : argument,
    );
    if (handle) return handle;
  }
  return undefined;
}

import {
  DataListener,
  MaybeWait,
  Transaction,
  whenAll,
} from '@loopwire/core/data';
import {CacheInternals} from '../service/cache-internals';

/**
 * Keeps a listener's own errors from the application's queries. After one, the
 * entry that is being built is not stored, and a write invalidates everything.
 */
export function guardListener(
  listener: DataListener,
  caches: () => CacheInternals[],
): DataListener {
  const afterRead = (error: unknown): undefined => {
    for (const {monitor, dependencyScopes} of caches()) {
      monitor.failure(error, {operation: 'track'});
      dependencyScopes.current()?.refuse();
    }
  };
  const invalidateAll = (): MaybeWait =>
    whenAll(
      caches().map(({writer}) =>
        writer.invalidate({all: true})?.catch(afterRead),
      ),
    );
  const afterWrite = (error: unknown, transaction?: Transaction): MaybeWait => {
    afterRead(error);
    transaction?.afterEnd('cache', invalidateAll);
    return invalidateAll();
  };
  return {
    isListening: () => listener.isListening(),
    needsLatest() {
      try {
        return listener.needsLatest();
      } catch (error) {
        afterRead(error);
        return false;
      }
    },
    expires: at => void attempt(() => listener.expires(at), afterRead),
    readsVolatile: what =>
      void attempt(() => listener.readsVolatile(what), afterRead),
    query(model, filter, transaction) {
      try {
        const after = listener.query(model, filter, transaction);
        return after && (rows => attempt(() => after(rows), afterRead));
      } catch (error) {
        return afterRead(error);
      }
    },
    write: (model, action, outcome, transaction) =>
      attempt(
        () => listener.write(model, action, outcome, transaction),
        error => afterWrite(error, transaction),
      ),
    command(command, transaction) {
      const recover = (error: unknown): MaybeWait =>
        afterWrite(error, transaction);
      try {
        const after = listener.command(command, transaction);
        return after && (failure => attempt(() => after(failure), recover));
      } catch (error) {
        return () => recover(error);
      }
    },
  };
}

function attempt(
  work: () => MaybeWait,
  recover: (error: unknown) => MaybeWait,
): MaybeWait {
  try {
    const wait = work();
    return wait ? wait.catch(recover) : undefined;
  } catch (error) {
    return recover(error);
  }
}

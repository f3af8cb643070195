// The only code that hooks `AsyncLocalStorage`. It tells what code gets from the
// application's storages, and leaves Loopwire's own and those of tracers alone.
import {AsyncLocalStorage} from 'node:async_hooks';
import {randomUUID} from 'node:crypto';

type Storage = AsyncLocalStorage<unknown>;

/** Hears that code got `store` from the application's storage of that name. */
export type StorageListener = (name: string, store: unknown) => void;

interface Listening {
  listener: StorageListener;
  /** What each storage held where the listener was added, if it held anything. */
  stores?: Map<Storage, unknown>;
}

// The symbol is global, so that a second copy of Loopwire knows it too.
const OWN = Symbol.for('loopwire.ownStorage');
/** Matches the files of tracers, whose storages hold the current span. */
const TRACER =
  /node_modules.(?:@opentelemetry|@sentry|@instana|dd-trace|newrelic|elastic-apm-node)\b/;

const {prototype} = AsyncLocalStorage;
/** The name of each storage that has been used. A tracer's has none. */
const names = new WeakMap<Storage, string | undefined>();
const byName = new Map<string, WeakRef<Storage>>();
/** The storages whose reads are known to pass through the hook. */
const heard = new WeakSet<Storage>();
const listenings = new Set<Listening>();
let getStore = prototype.getStore;
let unhook: (() => void) | undefined;
let holderCount = 0;
const holders = new FinalizationRegistry(() => {
  if (--holderCount === 0) unhook?.();
});

/** Makes an `AsyncLocalStorage` of Loopwire's. The cache never takes it for an input. */
export function createStorage<T>(): AsyncLocalStorage<T> {
  return Object.assign(new AsyncLocalStorage<T>(), {[OWN]: true});
}

/** Hooks all storages, for as long as `holder` or another such object lives. */
export function hookStorages(holder: object): void {
  holderCount++;
  holders.register(holder, undefined);
  if (unhook) return;
  const {run, enterWith} = prototype;
  const originals = {run, enterWith, getStore: (getStore = prototype.getStore)};
  const wrappers = {run: wrapEntry(run), enterWith: wrapEntry(enterWith)};
  Object.assign(prototype, wrappers, {getStore: reportingGetStore});
  unhook = () => {
    // If another library has wrapped ours, removing ours would remove theirs too.
    if (prototype.getStore !== reportingGetStore) return;
    if (prototype.run !== wrappers.run) return;
    Object.assign(prototype, originals);
    unhook = undefined;
  };
}

/**
 * Reports each read of a store that is current here, until the function that it
 * gives is called. Another request's store is a different value, and so is one that
 * later code sets for itself, so neither is reported.
 */
export function listenToStorages(listener: StorageListener): () => void {
  const listening = {listener, stores: currentStores()};
  listenings.add(listening);
  // A `getStore` that was bound before the hook bypasses it. So until a read of a
  // storage has been heard, its store counts as read.
  listening.stores?.forEach((store, storage) => {
    if (!heard.has(storage)) listener(names.get(storage)!, store);
  });
  return () => void listenings.delete(listening);
}

/** Whether any of the application's storages has a store here. */
export function isInAnyStorage(): boolean {
  return currentStores() !== undefined;
}

function currentStores(): Map<Storage, unknown> | undefined {
  let stores: Map<Storage, unknown> | undefined;
  for (const [name, reference] of byName) {
    const storage = reference.deref();
    if (!storage) byName.delete(name);
    const store = storage && getStore.call(storage);
    if (store !== undefined) (stores ??= new Map()).set(storage, store);
  }
  return stores;
}

export function storageNamed(name: string): Storage | undefined {
  return byName.get(name)?.deref();
}

/** Reads a storage for the cache. Listeners hear of it, as a hit stands for that read. */
export function storeOf(name: string): unknown {
  const storage = storageNamed(name);
  const store = storage && getStore.call(storage);
  if (storage) report(storage, name, store);
  return store;
}

function reportingGetStore(this: Storage): unknown {
  const store = getStore.call(this);
  const isNew = !names.has(this);
  const name = nameOf(this, store, reportingGetStore);
  if (!name) return store;
  // Node's `run` calls this too, which says nothing of the application's reads.
  if (!heard.has(this) && !callerOf(reportingGetStore).includes('(node:')) {
    heard.add(this);
  }
  // A storage that was entered before the hook may be any listener's.
  if (isNew) listenings.forEach(({listener}) => listener(name, store));
  else report(this, name, store);
  return store;
}

function report(storage: Storage, name: string, store: unknown): void {
  for (const {listener, stores} of listenings) {
    if (Object.is(stores?.get(storage), store)) listener(name, store);
  }
}

/** A storage must be known before a listener is added, to note its store there. */
function wrapEntry<F extends Function>(enter: F): F {
  return function wrapper(this: Storage, store: unknown): unknown {
    nameOf(this, store, wrapper);
    // eslint-disable-next-line prefer-rest-params
    return Reflect.apply(enter, this, arguments);
  } as unknown as F;
}

/** Names a storage by the file and line of its first use, such as `tenant.js:12`. */
function nameOf(
  storage: Storage,
  store: unknown,
  hook: Function,
): string | undefined {
  if (OWN in storage) return undefined;
  if (!names.has(storage)) {
    const place = callerOf(hook);
    const [line = 'storage'] = /[^\\/(\s]+:\d+(?=:\d+\)?$)/.exec(place) ?? [];
    // One line may make several storages, whose order differs between processes.
    const unique = storageNamed(line) ? `${line}~${randomUUID()}` : line;
    const isTracing = TRACER.test(place);
    names.set(storage, isTracing ? undefined : unique);
    if (!isTracing) byName.set(unique, new WeakRef(storage));
  }
  const name = names.get(storage);
  if (!name || !isTracingContext(store)) return name;
  byName.delete(name);
  names.set(storage, undefined);
  return undefined;
}

function callerOf(hook: Function): string {
  const trace: {stack?: unknown} = {};
  Error.captureStackTrace(trace, hook);
  return String(trace.stack).split('\n')[1] ?? '';
}

/** Knows OpenTelemetry's context where it is bundled, and so has no files. */
function isTracingContext(store: unknown): boolean {
  return (
    typeof store === 'object' &&
    store?.constructor?.name === 'BaseContext' &&
    'deleteValue' in store
  );
}

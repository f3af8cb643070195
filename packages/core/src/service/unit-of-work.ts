// Lets pubsub, callback and the cache join a `@transactional` method, without
// depending on the models package. Without that package, there is no unit of work.

export type OutgoingKind = 'message' | 'callback' | 'invalidation';

/** A service whose sends can wait in an outbox, as plain JSON records. */
export interface OutboxSender {
  /** Whether a row has the shape of this service's records. Others are set aside. */
  canRelay(record: object): boolean;
  /** Sends records in order. Each one's promise resolves when its server has it. */
  relay(records: never[]): Promise<unknown>[];
}

/** An error of `relay` that the later records may help to explain. */
export interface RelayError {
  /** Asks for a whole batch at the next attempt, and not for the first record alone. */
  needsBatch?: boolean;
}

/** One run of a `@transactional` method. */
export interface UnitOfWork {
  /** Is false once the method has ended. The methods below then throw. */
  readonly isOpen: boolean;
  /** The LoopBack invocation that it was begun for. */
  readonly invocation?: object;
  /** Whether it has an outbox. */
  readonly isDurable: boolean;
  /** Writes a record to the outbox. Gives nothing if no outbox serves `sender`. */
  store(
    kind: OutgoingKind,
    sender: OutboxSender,
    record: object,
  ): Promise<void> | undefined;
  /** `work` gets the method's result. If it throws, the transaction rolls back. */
  beforeCommit(work: (result: unknown) => Promise<void> | void): void;
  /** The method's caller waits for `work`, and gets its error. A rollback to an earlier savepoint drops it. */
  afterCommit(work: () => Promise<unknown> | void): void;
  /** Runs before `afterCommit`, and after a failure too, as some writes may stay. */
  atEnd(work: () => Promise<unknown> | void): void;
}

export interface UnitOfWorkStorage {
  getStore(): UnitOfWork | undefined;
  run<T>(unit: undefined, work: () => T): T;
}

let storage: UnitOfWorkStorage | undefined;

/** The models package calls this with a view of its `AsyncLocalStorage`. */
export function findUnitsOfWorkIn(given: UnitOfWorkStorage): void {
  storage = given;
}

/** Gives the unit of work that started the running code, even if it has ended. */
export function currentUnitOfWork(): UnitOfWork | undefined {
  return storage?.getStore();
}

export function openUnitOfWork(): UnitOfWork | undefined {
  const unit = storage?.getStore();
  return unit?.isOpen ? unit : undefined;
}

/** Runs one call outside the transaction. For a loop, use `inBackground`. */
export function outsideUnitOfWork<T>(work: () => T): T {
  return storage?.getStore() ? storage.run(undefined, work) : work();
}

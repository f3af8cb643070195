// Tells which request and which transaction the running code is part of. See
// core's `data/request-work.ts` for why the async context alone does not.
import {createStorage} from '@loopwire/core/async';
import {
  DataSource,
  setRequestTransactions,
  OwnedCall,
  RequestLike,
} from '@loopwire/core/data';
import {findUnitsOfWorkIn, UnitOfWork} from '@loopwire/core/internal';
import {EventEmitter} from 'node:events';

/** How far to look for a repository in a controller: through two services. */
const MAX_DEPTH = 3;
const WORK = Symbol('loopwire.models.requestWork');

/** What a scope needs to know of its transaction. */
export interface ScopedUnit extends UnitOfWork {
  /** The innermost of this unit and those around it that is on a datasource. */
  on(dataSource: DataSource): ScopedUnit | undefined;
  isWithin(other: ScopedUnit): boolean;
}

/** The `@transactional` call that a unit was begun for. */
export interface OpeningCall extends Partial<OwnedCall> {
  /** Whether the method is all of a route or subscriber. */
  isHandler: boolean;
}

type Followed = RequestLike & {[WORK]?: RequestWork};

const storage = createStorage<Scope | undefined>();
/** Orders the beginnings and ends of requests and scopes. */
let clock = 0;
let hasWarned = false;

/** What the async context holds. */
class Scope {
  readonly begunAt = ++clock;
  /** Whether a library had lost or lent the async context on the way here. */
  wasContextLost = false;
  /** Whether the calls of any request's repository belong here. */
  isShared = false;
  /** The scope's own call, while it runs. */
  openingCall?: OpeningCall;
  /** The request in whose async context it began, which may have been lent. */
  private readonly presumedRequest?: RequestWork;

  constructor(
    public request: RequestWork | undefined,
    private isRequestConfirmed: boolean,
    readonly unit?: ScopedUnit,
  ) {
    this.presumedRequest = request;
  }

  /**
   * Whether the calls of a request's repositories belong in this scope.
   * A singleton's transaction, and `transactional.outside`, cannot know their
   * request. They learn it from the repositories that are used in them.
   */
  accepts(request: RequestWork): boolean {
    if (this.isShared) return true;
    // A repository that is kept after its request serves whoever comes later.
    if (request.endedAt < this.begunAt && request.running.size === 0)
      return true;
    if (this.isRequestConfirmed) return request === this.request;
    if (this.begunAt < request.begunAt) return false;
    // Another request's rollback must never take this one's write with it.
    const {presumedRequest = request} = this;
    const isOthers =
      presumedRequest !== request && presumedRequest.endedAt > this.begunAt;
    if (this.unit && isOthers) return false;
    this.isRequestConfirmed = presumedRequest === request;
    if (this.openingCall) {
      this.request?.running.delete(this);
      request.running.add(this);
    }
    this.request = request;
    return true;
  }
}

/** One request or message, with the `@transactional` methods that it is running. */
class RequestWork {
  readonly begunAt = ++clock;
  endedAt = Infinity;
  readonly running = new Set<Scope>();
  /** The scope of the request's code that is in no transaction. */
  readonly scope = new Scope(this, true);

  static of(context: Followed | undefined): RequestWork | undefined {
    return context && (context[WORK] ?? this.of(context.parent));
  }

  /**
   * Gives the scope for a call in the request's own context, outside its
   * transactions. Middleware may run beside the handler, and stays outside. If the
   * handler's own repository is called there, a library has lost the handler's async
   * context, so the call rejoins its transaction.
   */
  scopeOutsideUnits({instance}: OwnedCall): Scope {
    for (const scope of this.running) {
      if (scope.openingCall!.isHandler && holds(scope, instance)) return scope;
    }
    return this.scope;
  }

  /** Gives the scope for a call whose async context is lost, or another request's. */
  recoverScope(call: OwnedCall): Scope {
    const possible = [...this.running].filter(scope => mayJoin(scope, call));
    let found = possible.filter(
      ({unit}) => !possible.some(each => each.unit!.isWithin(unit!)),
    );
    const {dataSource} = call.instance as {dataSource?: DataSource};
    if (found.length > 1 && dataSource) {
      const units = new Map(found.map(it => [it.unit!.on(dataSource), it]));
      units.delete(undefined);
      found = [...units.values()];
      if (found.length > 1) warnOfUnclearCall(call);
    }
    if (found.length === 1) return found[0];
    return Object.assign(new Scope(this, true), {wasContextLost: true});
  }
}

/** Rules out a call that is likely to run beside a transaction, and not in it. */
function mayJoin(scope: Scope, {instance, transactional}: OwnedCall): boolean {
  const openingCall = scope.openingCall!;
  if (openingCall.isHandler) return true;
  // A queue or a stream may call a method for each item, each with a transaction.
  if (transactional && transactional === openingCall.transactional)
    return false;
  if (!scope.wasContextLost) return true;
  if (transactional && instance === openingCall.instance) return false;
  return holds(scope, instance);
}

/** Whether an instance is the one whose method began a scope, or is injected in it. */
function holds({openingCall}: Scope, instance: object): boolean {
  const search = (value: unknown, depth: number): boolean =>
    value === instance ||
    (depth < MAX_DEPTH &&
      mayHoldRepository(value) &&
      Object.values(Object.getOwnPropertyDescriptors(value)).some(field =>
        search(field.value, depth + 1),
      ));
  return search(openingCall!.instance, 0);
}

// Emitters, such as contexts, requests and datasources, reach nearly everything.
function mayHoldRepository(value: unknown): value is object {
  if (typeof value !== 'object' || value === null) return false;
  if (value instanceof EventEmitter || Symbol.iterator in value) return false;
  return Object.getPrototypeOf(value) !== Object.prototype;
}

function warnOfUnclearCall({instance}: OwnedCall): void {
  if (hasWarned) return;
  hasWarned = true;
  process.emitWarning(
    `${instance.constructor.name} was called by a library that does not keep the async context, while its request had several transactions, so the call joined none. Wrap the callback in AsyncResource.bind()`,
    {code: 'LOOPWIRE_MODELS_UNCLEAR_TRANSACTION'},
  );
}

/** Starts to give each request a scope, which only `@transactional` needs. */
export function keepRequestsApart(): void {
  setRequestTransactions({
    async handle(context: Followed, work) {
      // A sequence may call that of its base class.
      if (context[WORK]) return work();
      const request = new RequestWork();
      Object.defineProperty(context, WORK, {value: request});
      try {
        return await storage.run(request.scope, work);
      } finally {
        request.endedAt = ++clock;
      }
    },
    resume(call, work) {
      const request = RequestWork.of(call.request);
      if (!request) return work();
      const scope = storage.getStore();
      if (scope === request.scope) {
        return storage.run(request.scopeOutsideUnits(call), work);
      }
      if (scope?.accepts(request)) return work();
      return storage.run(request.recoverScope(call), work);
    },
    share(work) {
      const outer = storage.getStore();
      const scope = new Scope(outer?.request, false, outer?.unit);
      scope.isShared = true;
      return storage.run(scope, work);
    },
  });
}

/** The innermost unit that the running code is part of, even if it has ended. */
export function currentUnit(): ScopedUnit | undefined {
  return storage.getStore()?.unit;
}

/** Runs work that is no part of any transaction that is open now. */
export function outsideUnits<T>(work: () => T): T {
  return storage.run(new Scope(storage.getStore()?.request, false), work);
}

const units = {
  getStore: currentUnit,
  run: <T>(none: undefined, work: () => T): T => storage.run(none, work),
};

/** Runs a function in a unit's scope. The scope ends when its promise settles. */
export type Enter = <T>(work: () => Promise<T>) => Promise<T>;

/**
 * Makes a unit's scope. `manage` itself runs outside any unit, or a new connection
 * would keep that async context.
 */
export function withScope<T>(
  unit: ScopedUnit,
  openingCall: OpeningCall | undefined,
  manage: (enter: Enter) => T,
): T {
  findUnitsOfWorkIn(units);
  const outer = storage.getStore();
  const request = outer?.request;
  const isRequestConfirmed =
    !!request && request === RequestWork.of(openingCall?.request);
  const scope = new Scope(request, isRequestConfirmed, unit);
  scope.wasContextLost = outer?.wasContextLost ?? false;
  scope.isShared = outer?.isShared ?? false;
  const enter: Enter = work => {
    if (!openingCall) return storage.run(scope, work);
    scope.openingCall = openingCall;
    request?.running.add(scope);
    const leave = (): void => {
      scope.openingCall = undefined;
      scope.request?.running.delete(scope);
    };
    const working = storage.run(scope, work);
    // Unlike `finally`, this makes one promise, and Node 20 hooks each.
    working.then(leave, leave);
    return working;
  };
  return storage.run(request?.scope, manage, enter);
}

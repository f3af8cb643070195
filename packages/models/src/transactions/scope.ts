// Tells which request and which transaction the running code is part of. See
// core's `data/request-work.ts` for why the async context alone does not.
import {createStorage} from '@loopwire/core/async';
import {
  DataSource,
  findTransactionsIn,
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
export interface Beginner extends Partial<OwnedCall> {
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
  isAstray = false;
  /** Whether the calls of any request's repository belong here. */
  isShared = false;
  /** The scope's own call, while it runs. */
  beginner?: Beginner;
  /** The request in whose async context it began, which may have been lent. */
  private readonly presumed?: RequestWork;

  constructor(
    public request: RequestWork | undefined,
    private isCertain: boolean,
    readonly unit?: ScopedUnit,
  ) {
    this.presumed = request;
  }

  /**
   * Whether a call that a request's repository gets here has its right context.
   * A singleton's transaction, and `transactional.outside`, cannot know their
   * request. They learn it from the repositories that are used in them.
   */
  accepts(request: RequestWork): boolean {
    if (this.isShared) return true;
    // A repository that is kept after its request serves whoever comes later.
    if (request.endedAt < this.begunAt && request.running.size === 0)
      return true;
    if (this.isCertain) return request === this.request;
    if (this.begunAt < request.begunAt) return false;
    this.isCertain = (this.presumed ?? request) === request;
    if (this.beginner) {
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
   * transactions. Middleware may run beside the handler, and stays outside. What
   * the handler holds can be here only through a library that middleware has used.
   */
  scopeBeside({instance}: OwnedCall): Scope {
    for (const scope of this.running) {
      if (scope.beginner!.isHandler && holds(scope, instance)) return scope;
    }
    return this.scope;
  }

  /** Gives the scope for a call whose async context is lost, or another request's. */
  scopeAstray(call: OwnedCall): Scope {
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
    return Object.assign(new Scope(this, true), {isAstray: true});
  }
}

/** Rules out a call that is likely to run beside a transaction, and not in it. */
function mayJoin(scope: Scope, {instance, transactional}: OwnedCall): boolean {
  const beginner = scope.beginner!;
  if (beginner.isHandler) return true;
  // A queue or a stream may call a method for each item, each with a transaction.
  if (transactional && transactional === beginner.transactional) return false;
  if (!scope.isAstray) return true;
  if (transactional && instance === beginner.instance) return false;
  return holds(scope, instance);
}

/** Whether an instance is the one whose method began a scope, or is injected in it. */
function holds({beginner}: Scope, instance: object): boolean {
  const search = (value: unknown, depth: number): boolean =>
    value === instance ||
    (depth < MAX_DEPTH &&
      mayHoldRepository(value) &&
      Object.values(Object.getOwnPropertyDescriptors(value)).some(field =>
        search(field.value, depth + 1),
      ));
  return search(beginner!.instance, 0);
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
  findTransactionsIn({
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
        return storage.run(request.scopeBeside(call), work);
      }
      if (scope?.accepts(request)) return work();
      return storage.run(request.scopeAstray(call), work);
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
  beginner: Beginner | undefined,
  manage: (enter: Enter) => T,
): T {
  findUnitsOfWorkIn(units);
  const outer = storage.getStore();
  const request = outer?.request;
  const isCertain = !!request && request === RequestWork.of(beginner?.request);
  const scope = new Scope(request, isCertain, unit);
  scope.isAstray = outer?.isAstray ?? false;
  scope.isShared = outer?.isShared ?? false;
  const enter: Enter = work => {
    if (!beginner) return storage.run(scope, work);
    scope.beginner = beginner;
    request?.running.add(scope);
    return storage.run(scope, work).finally(() => {
      scope.beginner = undefined;
      scope.request?.running.delete(scope);
    });
  };
  return storage.run(request?.scope, manage, enter);
}

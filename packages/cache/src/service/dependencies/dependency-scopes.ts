import {createStorage} from '@loopwire/core/async';
import {
  areRequestsFollowed,
  isUnderWay,
  loadingCaches,
  RequestLike,
  RequestLoads,
} from '@loopwire/core/data';
import {IN_TRANSACTION} from '../transactions';
import {Dependencies, UsedEntries} from './dependencies';

/** The dependencies of a load, and the requests that it is known to be for. */
class Scope extends Dependencies {
  requests: readonly RequestLike[] = [];
  /** Whether `requests` is only taken from the async context, which may be lent. */
  isPresumed = true;
}

/** The loads of one request that are under way. */
interface Loads {
  scopes: Set<Scope>;
  /** The entries that its calls have used outside their own async context. */
  used?: UsedEntries;
}

/**
 * Takes what a request's call uses outside its own async context. Which of the
 * request's loads made the call cannot be known, so it counts for them all.
 */
class StrayScope extends Scope {
  readonly used: UsedEntries;

  constructor(
    private readonly request: RequestLike,
    private readonly all: Map<RequestLike, Loads>,
    /** The load in whose async context the call was made. */
    readonly lender: Scope | undefined,
  ) {
    super(true, lender);
    this.requests = [request];
    this.isPresumed = false;
    const {loads} = this;
    this.used = loads ? (loads.used ??= new UsedEntries()) : new UsedEntries();
  }

  private get loads(): Loads | undefined {
    return this.all.get(this.request);
  }

  add(tag: string): void {
    this.loads?.scopes.forEach(scope => scope.add(tag));
    // The lender may share the repository, and a tag too many costs only a miss.
    if (this.lender?.open) this.lender.add(tag);
  }

  refuse(reason?: string): void {
    const {loads, lender} = this;
    loads?.scopes.forEach(scope => scope.refuse(reason));
    if (lender?.open && lender.isPresumed) lender.refuse(reason);
  }
}

/** Tells which load the running code belongs to, by the async context. */
export class DependencyScopes implements RequestLoads {
  private readonly storage = createStorage<Dependencies | undefined>();
  private readonly loads = new Map<RequestLike, Loads>();
  private active = 0;
  private disabling = false;

  current(): Dependencies | undefined {
    if (this.active === 0) return undefined;
    const dependencies = this.storage.getStore();
    return dependencies?.open ? dependencies : undefined;
  }

  /** Opens the dependencies of a load, for `run`. Always call `end` afterwards. */
  begin(tracks = true): Dependencies {
    const outer = this.current() as Scope | undefined;
    const scope = new Scope(tracks, outer);
    this.active++;
    if (areRequestsFollowed()) loadingCaches.add(this);
    if (outer) this.register(scope, outer.requests);
    return scope;
  }

  /** Says for which requests the running load is, so that their calls count for it. */
  assign(...requests: (RequestLike | undefined)[]): void {
    if (!areRequestsFollowed() || !requests[0]) return;
    const scope = this.current() as Scope | undefined;
    if (!scope) return;
    this.unregister(scope);
    this.register(
      scope,
      requests.filter((each): each is RequestLike => !!each),
    );
    scope.isPresumed = false;
  }

  end(dependencies: Dependencies): void {
    if (!dependencies.open) return;
    dependencies.open = false;
    this.unregister(dependencies as Scope);
    if (--this.active > 0 || this.disabling) return;
    this.disabling = true;
    // On Node 20, an enabled storage slows every promise in the process.
    queueMicrotask(() => {
      this.disabling = false;
      if (this.active > 0) return;
      this.storage.disable();
      loadingCaches.delete(this);
    });
  }

  run<T>(dependencies: Dependencies | undefined, work: () => T): T {
    return this.active === 0 ? work() : this.storage.run(dependencies, work);
  }

  resume<T>(request: RequestLike, hasJoined: boolean, work: () => T): T {
    const scope = this.current() as Scope | undefined;
    // A repository that is kept after its request serves whoever uses it.
    const hasOwner =
      this.loads.has(request) ||
      (scope?.isPresumed === false && isUnderWay(request));
    const lender = scope instanceof StrayScope ? scope.lender : scope;
    const stray =
      hasOwner && !scope?.requests.includes(request)
        ? new StrayScope(request, this.loads, lender)
        : undefined;
    if (hasJoined) (stray ?? scope)?.refuse(IN_TRANSACTION);
    return stray ? this.run(stray, work) : work();
  }

  private register(scope: Scope, requests: readonly RequestLike[]): void {
    scope.requests = requests;
    for (const request of requests) {
      const loads = this.loads.get(request);
      if (loads) loads.scopes.add(scope);
      else this.loads.set(request, {scopes: new Set([scope])});
    }
  }

  private unregister(scope: Scope): void {
    for (const request of scope.requests) {
      const loads = this.loads.get(request);
      if (!loads?.scopes.delete(scope)) continue;
      if (loads.used) scope.used.inherit(loads.used);
      if (loads.scopes.size === 0) this.loads.delete(request);
    }
    // A connection may keep the scope as its async context for long.
    scope.requests = [];
  }
}

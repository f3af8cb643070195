// Applies the decorators to a direct call of a service's or repository's method.
import {
  Context,
  isPromiseLike,
  transformValueOrPromise,
  tryWithFinally,
  ValueOrPromise,
} from '@loopback/core';
import {followTransaction} from '@loopwire/core/data';
import {beforeResponse, hasAnswered} from '@loopwire/core/http';
import {asReceived} from '@loopwire/core/internal';
import {types} from 'node:util';
import {AppCache, appCacheOf} from '../app-cache';
import {orUncached} from '../fallback';
import {isShared, requestContextOf} from '../inputs/contexts';
import {applyFieldChanges} from '../inputs/fields';
import {InputValues} from '../inputs/input-values';
import {injectsNothing, isDerived, Owner, ownerOf} from '../inputs/instances';
import {Lookup} from '../inputs/lookup';
import {readsOf} from '../inputs/request-reads';
import {InputRules} from '../inputs/rules';
import {CacheSettings} from '../metadata/options';
import {entryTags, invalidatedTags, Tag, TagSource} from '../metadata/tags';
import {MethodCache} from '../method-cache';
import {CREDENTIALS} from '../server-info';
import {Entry} from '../stores/memory/entry';
import {withReaderTags} from '../service/dependencies/table-tags';
import {Resolution} from '../service/loading/types';
import {Policy} from '../service/policy';
import {
  IN_TRANSACTION,
  isInTransaction,
  transactionIn,
} from '../service/transactions';
import {present} from '../service/values/copy';
import {HeldInvalidations} from '../tracking/held-invalidations';
import {Verification} from '../verify/verification';
import {verifyCall, verifySyncCall} from '../verify/verify-call';
import {WatchedSnapshot} from './watched-snapshot';

/** Wraps a decorated method, for calls other than as the handler of a route. */
export function wrapForDirectCalls(
  prototype: object,
  name: string,
  original: Function,
): Function {
  return function (this: object, ...args: unknown[]): unknown {
    const owner = ownerOf(this);
    const app = owner && appCacheOf(owner.context);
    if (!app) return original.apply(this, args);
    const {context} = owner;
    const method = app.methodOf(prototype, name, context);
    // A subclass may be what declares the route.
    const leaf: object = Object.getPrototypeOf(this);
    const actual =
      leaf === prototype ? method : app.methodOf(leaf, name, context);
    let {invalidate: tags = []} = method;
    if (tags.length > 0 && app.verifier) {
      const http = requestContextOf(context);
      if (http) app.verifier.writes.addRequest(http.response);
    }
    // Leave out the tags that the route's interceptor is going to invalidate. An
    // override may pass other arguments to `super`, so there functions run again.
    if (tags.length > 0 && actual.intercepted.delete(this)) {
      tags = tags.filter(tag => method !== actual && typeof tag === 'function');
    }
    const call = new MethodCall(app, method, original, this, owner, args, tags);
    // A route's entry is a response to one request, of no use to other callers.
    const isRoute = method.isRoute || actual.isRoute;
    if (!method.cache || isRoute) return call.run();
    // Plain JavaScript has no design types that tell of a promise.
    method.returnsPromise ||= types.isAsyncFunction(original);
    return call.answer(method.cache);
  };
}

class MethodCall {
  constructor(
    private readonly app: AppCache,
    private readonly method: MethodCache,
    private readonly original: Function,
    private readonly instance: object,
    private readonly owner: Owner,
    private readonly args: unknown[],
    private readonly tagsToInvalidate: Tag[],
  ) {}

  /** Answers from the cache, or runs the method and stores its result. */
  answer(cache: CacheSettings): unknown {
    const {app, method} = this;
    if (isInTransaction(this.args)) {
      app.internals.dependencyScopes.current()?.refuse(IN_TRANSACTION);
      return this.run();
    }
    const cached = (run: () => unknown): unknown => this.lookUp(cache, run);
    return orUncached(cached, () => this.runOwn(method.label), this.report);
  }

  /** Runs the method, and tells the snapshot of its instance whose reads these are. */
  private runOwn(method: string): unknown {
    const {fields} = this.owner;
    const scopes = this.app.internals.dependencyScopes;
    const scope = scopes.current();
    if (!fields?.isWatching || !scope) return this.run();
    const isCurrent = (): boolean => scopes.current()?.isWithin(scope) ?? false;
    return tryWithFinally(() => this.run(), fields.addRun({method, isCurrent}));
  }

  private lookUp(cache: CacheSettings, run: () => unknown): unknown {
    const {app, method} = this;
    const {context} = this.owner;
    const snapshot = new WatchedSnapshot(
      app.internals.memory.bounds.maxEntryBytes,
    );
    const policy = this.policyOf(cache, snapshot);
    const opening = this.openLookup(cache);
    const give = (found: Pick<Resolution, 'value'>): unknown =>
      present(found, cache, app.internals.settings.copy);
    const resolve = async (lookup: Lookup | void): Promise<unknown> => {
      if (!lookup) return run();
      const inBackground = async (refresh: Context) =>
        snapshot.after(await this.prepareRefresh(refresh));
      const obtain = (): Promise<Resolution> =>
        lookup.obtain({run: snapshot.after(run), inBackground}, policy);
      const found =
        lookup.peek() ??
        (await (app.tenants?.within(context, obtain) ?? obtain()));
      const check = cache.verify > 0 && this.verificationOf(found, cache);
      return give(check ? await verifyCall(check, lookup, run, policy) : found);
    };
    if (isPromiseLike(opening)) {
      const opened = Promise.resolve(opening).catch(this.report);
      if (method.returnsPromise) return opened.then(resolve);
      const result = run();
      if (isPromiseLike(result)) method.returnsPromise = true;
      else if (cache.scope === 'tenant') {
        app.internals.monitor.skip(
          method.label,
          'it is synchronous, and cannot wait for the "tenant" function',
        );
      }
      return result;
    }
    if (method.returnsPromise) return resolve(opening);
    if (!opening) return run();
    const runSync = (): unknown => {
      const result = run();
      // The method declares no promise, but may turn out to return one.
      method.returnsPromise ||= isPromiseLike(result);
      return result;
    };
    const obtainSync = (): ValueOrPromise<Resolution> =>
      opening.obtainSync(snapshot.after(runSync), policy);
    const found = app.tenants?.withinSync(context, obtainSync) ?? obtainSync();
    const check =
      cache.verify > 0 &&
      !isPromiseLike(found) &&
      this.verificationOf(found, cache);
    return transformValueOrPromise(
      check ? verifySyncCall(check, opening, runSync, policy) : found,
      give,
    );
  }

  /** Gives a verification for the share of fresh hits that `verify` asks for. */
  private verificationOf(
    found: Entry | Resolution,
    {verify}: CacheSettings,
  ): Verification | undefined {
    const verifier = this.app.verifier!;
    const hit =
      found instanceof Entry ? found : found.status === 'hit' && found.entry;
    if (!hit || !verifier.picks(verify)) return undefined;
    return new Verification(verifier, this.method.label, hit);
  }

  /** Runs the method itself, and then invalidates its tags. */
  run(instance = this.instance): unknown {
    const {original, args} = this;
    if (this.tagsToInvalidate.length === 0)
      return original.apply(instance, args);
    const transaction = transactionIn(args);
    // Ask before the run, because the method may commit the transaction itself.
    const held =
      transaction && HeldInvalidations.of(followTransaction(transaction));
    const after = (outcome?: {result: unknown}): Promise<void> => {
      // Templates are expected to fail without a result, and in a route's method,
      // which has no request when it is called directly.
      const onError = outcome && !this.method.isRoute ? this.report : () => {};
      const source = this.tagSource(outcome?.result);
      const names = invalidatedTags(this.tagsToInvalidate, source, onError);
      if (!held) return this.invalidate(names);
      const {tableLookup} = this.app.internals.writer;
      void tableLookup?.check(names);
      const all = withReaderTags(names, tableLookup);
      return Promise.resolve(held.add(this.app.internals, all));
    };
    let result: unknown;
    try {
      result = original.apply(instance, args);
    } catch (error) {
      void after();
      throw error;
    }
    if (!isPromiseLike(result)) {
      // Memory is cleared at once; only a store's part is left running.
      void after({result});
      return result;
    }
    const ending = result.then(
      value => after({result: value}).then(() => value),
      error => after().then(() => Promise.reject(error)),
    );
    return this.app.verifier?.writes.addCall(ending) ?? ending;
  }

  private invalidate(tags: string[]): Promise<void> {
    const {app} = this;
    const remove = (): Promise<void> =>
      app.service.invalidate(...tags).catch(this.report);
    const http = requestContextOf(this.owner.context);
    const isOpen = http && !hasAnswered(http.response);
    // Middleware or an interceptor may commit this write later, so repeat it then.
    if (isOpen && !app.serverOf(http).hasStockChain)
      beforeResponse(http.response, remove);
    return remove();
  }

  private openLookup(cache: CacheSettings): ValueOrPromise<Lookup | undefined> {
    const {app, method, instance, owner, args} = this;
    const {context} = owner;
    const http = cache.scope && requestContextOf(context);
    const server = http && app.serverOf(http);
    const waiting = server?.ready();
    if (waiting) return waiting.then(() => this.openLookup(cache));
    let rules = method.rules.get(server);
    if (!rules) {
      rules = new InputRules({
        scope: cache.scope,
        ignore: cache.ignore,
        declared: [],
        credentials: server?.credentials ?? CREDENTIALS,
        isRoute: false,
        hasKey: false,
      });
      method.rules.set(server, rules);
    }
    const given = InputValues.always(rules, context);
    const hasKnownInputs = owner.reads ?? injectsNothing(instance.constructor);
    if (!hasKnownInputs || isDerived(instance)) {
      given.problem = 'its instance was not made by a binding';
    }
    const named = typeof cache.key === 'function' ? [cache.key(...args)] : args;
    const prefix = `${method.label}:${owner.key ?? ''}:${given.describeArguments(named)}`;
    given.widening.isRepeated = () =>
      method.learned.noteWidenedCall(readsOf(context), prefix);
    if (owner.reads) given.addConstructorReads(owner.reads);
    if (owner.fields) given.addChanges(owner.fields, method.label);
    return Lookup.open({
      internals: app.internals,
      label: method.label,
      learned: method.learned,
      rules,
      context,
      given,
      prefix,
      // A binding may give another subclass to each request.
      text:
        cache.fingerprint + instance.constructor.name + (owner.classText ?? ''),
    });
  }

  /** Makes an instance for a refresh, as the first one's services may have closed. */
  private async prepareRefresh(refresh: Context): Promise<() => unknown> {
    const {key, fields, context} = this.owner;
    const made = key && !isShared(context) && (await refresh.get<object>(key));
    if (!(made && made instanceof this.instance.constructor))
      return () => this.run();
    applyFieldChanges(made, fields?.changes() ?? []);
    return () => this.run(made);
  }

  private policyOf(
    {shouldCache, policy}: CacheSettings,
    snapshot: WatchedSnapshot,
  ): Policy {
    const {earlyTags, lateTags} = this.method;
    let isTagged = true;
    const tagsOf = (result: unknown): string[] => {
      try {
        return entryTags([...earlyTags, ...lateTags], this.tagSource(result));
      } catch (error) {
        // An entry that lacks a tag could not be invalidated.
        this.report(error);
        isTagged = false;
        return [];
      }
    };
    return {
      ...policy,
      ...(lateTags.length > 0
        ? {tagsOf}
        : {tags: this.method.tagsOf(this.tagSource())}),
      snapshotOf: snapshot.of,
      shouldCache: result => isTagged && (!shouldCache || shouldCache(result)),
    };
  }

  /** There is no request here, and the result stands for `$response.body`. */
  private tagSource(result?: unknown): TagSource {
    const exchange = () => ({response: {body: asReceived(result)}});
    return {args: this.args, exchange};
  }

  private readonly report = (error: unknown): void =>
    this.app.report(error, this.method.label);
}

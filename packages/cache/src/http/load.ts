import {Next} from '@loopback/core';
import {exchangesOf} from '@loopwire/core/loopback';
import {entryTags, needsResponse} from '../decorators/tags';
import {LoadControl} from '../service';
import {HeaderWatch} from './header-watch';
import {CachedCall} from './route-call';
import {
  capture,
  isPrivate,
  isStorableStatus,
  StoredResponse,
} from './stored-response';

/** A 5xx that the method set and did not throw. It fails the load. */
export class FailedResponse extends Error {
  readonly statusCode: number;

  constructor(
    label: string,
    readonly stored: StoredResponse,
  ) {
    super(`${label} answered with status ${stored.status}`);
    this.statusCode = stored.status;
  }
}

/** Asks `shouldCache`. Its error fails no request, and counts as a no. */
export function isWanted(
  {runtime, plan}: CachedCall,
  result: unknown,
): boolean {
  const {shouldCache} = plan.cache;
  try {
    return !shouldCache || Boolean(shouldCache(result));
  } catch (error) {
    runtime.report(error, plan.label);
    return false;
  }
}

/** One run of a route's method, as a load of the cache. */
export class RouteLoad {
  readonly watch: HeaderWatch;
  /** The method's own result, for when it cannot be stored. */
  result: unknown;

  constructor(private readonly call: CachedCall) {
    this.watch = new HeaderWatch(call.http.response);
  }

  /** Gives undefined for a response that is for this request alone. */
  async run(
    method: Next | (() => Promise<unknown>),
    control: LoadControl,
  ): Promise<StoredResponse | undefined> {
    const {http, plan} = this.call;
    const {response} = http;
    try {
      this.result = await method();
    } catch (error) {
      // The method may have given up because its own client left.
      if (
        response.destroyed ||
        response.headersSent ||
        isPrivate(this.watch.changes(), plan.cache.perUser)
      ) {
        control.keepPrivate();
      }
      throw error;
    }
    const stored = capture(http, this.watch, this.result, plan.cache.perUser);
    if (stored && stored.status >= 500) {
      throw new FailedResponse(plan.label, stored);
    }
    if (
      stored &&
      isStorableStatus(response.statusCode) &&
      this.admit(control)
    ) {
      return stored;
    }
    control.keepPrivate();
    return undefined;
  }

  private admit(control: LoadControl): boolean {
    const {runtime, plan, context, route, args} = this.call;
    if (!isWanted(this.call, this.result)) return false;
    const late = plan.cache.tags.filter(needsResponse);
    if (late.length === 0) return true;
    try {
      const exchange = exchangesOf(context, route).after(this.result);
      control.addTags(entryTags(late, {args, exchange: () => exchange}));
      return true;
    } catch (error) {
      // An entry that lacks a tag could not be invalidated.
      runtime.report(error, plan.label);
      return false;
    }
  }
}

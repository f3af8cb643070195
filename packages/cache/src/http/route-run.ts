// Runs a route's method on a miss or a refresh, and captures its response.
import {Context, CoreBindings, invokeMethod} from '@loopback/core';
import {RequestContext} from '@loopback/rest';
import {beforeResponse} from '@loopwire/core/http';
import {isStream} from '@loopwire/core/internal';
import {exchangesOf, ownBindingsOf} from '@loopwire/core/loopback';
import {applyFieldChanges} from '../inputs/fields';
import {InputValues} from '../inputs/input-values';
import {Run} from '../inputs/observed-run';
import {Recording} from '../inputs/recording';
import {unobserved} from '../inputs/request-reads';
import {controllerCreationOf} from '../inputs/resolutions';
import {entryTags} from '../metadata/tags';
import {LoadControl} from '../service/loading/types';
import {HeaderWatch, listOf} from './header-changes';
import {
  CachedCall,
  inputRulesOf,
  hasAppCodeAround,
  guarded,
  skip,
  stopCaching,
} from './route-call';
import {
  Content,
  contentOf,
  etagOf,
  isPrivate,
  isStorableStatus,
  plain,
  RESPONSE_FORMAT,
  StoredResponse,
} from './stored-response';

/** Fails the load for a 5xx status that the method set without throwing. */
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

/** Asks the `shouldCache` option. If that throws, the answer is no. */
export function passesShouldCache(call: CachedCall, result: unknown): boolean {
  const {shouldCache} = call.method.cache;
  return !shouldCache || !!guarded(call, () => shouldCache(result));
}

/** One run of a route's method, as a load of the cache. */
export class RouteRun {
  readonly headers: HeaderWatch;
  /** The method's own result, for when it cannot be stored. */
  result: unknown;
  /** The result as it would be sent, if it can be stored in that form. */
  content?: Content;
  /** Whether the method has ended the response itself, with a whole body. */
  hasSent = false;
  private sent?: StoredResponse;
  private isRunning = true;

  constructor(
    private readonly call: CachedCall,
    private readonly control: LoadControl,
    private readonly inputs: InputValues,
    private readonly stopWatching: () => void,
    /** Hears of a storable response that the method sends, before it leaves. */
    private readonly onSent?: (stored: StoredResponse) => void,
  ) {
    const {response} = call.http;
    // Once the method streams, other requests must stop waiting for it, and the
    // load's time limit must not cut its body.
    this.headers = new HeaderWatch(response, () => {
      if (!this.hasSent) guarded(call, () => control.startStreaming());
    });
    beforeResponse(response, body =>
      guarded(call, () => this.captureSent(body)),
    );
  }

  /** Gives `undefined` for a response that is for this request alone. */
  async run(method: () => unknown): Promise<StoredResponse | undefined> {
    const {call, control} = this;
    const {response} = call.http;
    const bindingsBefore = hasAppCodeAround(call)
      ? new Set(ownBindingsOf(call.http).values())
      : undefined;
    try {
      this.result = await method();
    } catch (error) {
      // Do not share an error that may come from this request's own client.
      const isOwn = response.destroyed || response.headersSent || this.hasSent;
      if (isOwn || isPrivate(call, this.headers.changes()))
        control.keepPrivate();
      throw error;
    } finally {
      this.isRunning = false;
      this.headers.release();
    }
    const stored = this.hasSent ? this.sent : this.captureResult();
    if (stored && stored.status >= 500) {
      throw new FailedResponse(call.method.label, stored);
    }
    if (stored && this.hasSent && this.result === response) {
      stored.types = 'response';
    }
    const isStorable =
      stored &&
      isStorableStatus(response.statusCode) &&
      passesShouldCache(call, this.result) &&
      this.addResponseTags() &&
      this.checkSideEffects(bindingsBefore);
    if (isStorable) return stored;
    control.keepPrivate();
    return undefined;
  }

  private captureSent(body: Buffer): void {
    const {response} = this.call.http;
    if (!this.isRunning || response.headersSent) return;
    this.hasSent = true;
    // From here on, middleware that wraps `end` reads, as a session's does to save it.
    this.stopWatching();
    this.sent = this.capture(plain('sent', body));
    if (this.sent) this.onSent?.(this.sent);
  }

  private captureResult(): StoredResponse | undefined {
    try {
      this.content = contentOf(this.call, this.result);
      return this.content && this.capture(this.content);
    } catch (error) {
      // The result cannot be sent, which may be so for this caller alone.
      this.control.keepPrivate();
      throw error;
    }
  }

  private capture(content: Content): StoredResponse | undefined {
    const headers = this.headers.changes();
    if (isPrivate(this.call, headers)) return undefined;
    const vary = headers.find(([, name]) => name === 'vary')?.[2];
    for (const name of vary ? listOf(vary) : [])
      this.inputs.add(`header:${name}`);
    return {
      v: RESPONSE_FORMAT,
      status: this.headers.changedStatus() ?? 0,
      headers,
      ...content,
      etag: etagOf(content.body),
    };
  }

  /** Adds the tags that use `$response`. Gives `false` if one cannot be rendered. */
  private addResponseTags(): boolean {
    const {call, result} = this;
    const {method, context, route, args} = call;
    if (method.lateTags.length === 0) return true;
    const tags = guarded(call, () =>
      unobserved(() => {
        const exchange = exchangesOf(context, route).after(result);
        return entryTags(method.lateTags, {args, exchange: () => exchange});
      }),
    );
    if (tags) this.control.addTags(tags);
    // An entry that lacks a tag could not be invalidated.
    return !!tags;
  }

  /**
   * Looks for what the method left on its request, which a hit would not leave.
   * Gives whether the response may be stored all the same.
   */
  private checkSideEffects(bindingsBefore?: Set<object>): boolean {
    const {call, inputs} = this;
    const changed = [...inputs.texts.keys()].filter(
      name => /^(?:session|locals):/.test(name) && inputs.hasChanged(name),
    );
    const inSession = changed.find(name => name.startsWith('session:'));
    if (inSession) {
      skip(call, `it changes ${inSession}`);
      return false;
    }
    if (!bindingsBefore) return true;
    for (const [key, binding] of ownBindingsOf(call.http)) {
      if (!bindingsBefore.has(binding)) changed.push(`binding:${key}`);
    }
    const left = changed.filter(name => !inputRulesOf(call).isIgnored(name));
    if (left.length > 0) stopCachingIfRead(call, left);
    return true;
  }
}

/** What a method leaves behind matters only if later code reads it. */
function stopCachingIfRead(call: CachedCall, names: string[]): void {
  const recording = new Recording(call.http, ({name}) => {
    const reason = `it sets ${name}, which middleware or an interceptor reads`;
    if (names.includes(name)) stopCaching(call, reason);
  });
  call.http.response.once('close', () => recording.stop());
  if (call.http.response.destroyed) recording.stop();
}

/** Makes the controller again, to refresh a response that was served stale. */
export async function prepareRefresh(
  stale: CachedCall,
  context: Context,
): Promise<Run<StoredResponse | undefined>> {
  const {route, method, methodName, args} = stale;
  const http = context as RequestContext;
  route.updateBindings(http);
  const controller = await http.get<object>(CoreBindings.CONTROLLER_CURRENT);
  const changes = controllerCreationOf(stale.http)?.fields?.changes();
  applyFieldChanges(controller, changes ?? []);
  return async (...watch) => {
    const run = new RouteRun({...stale, http, context}, ...watch);
    if (method.invalidate) method.intercepted.add(controller);
    // The interceptors have run already, for the request that was served stale.
    const options = {skipInterceptors: true};
    const stored = await run.run(() =>
      invokeMethod(controller, methodName, http, args, options),
    );
    // Close a stream that the method returned, since nobody will read it.
    if (isStream(run.result) && run.result !== http.response) {
      (run.result as {destroy?(): void}).destroy?.();
    }
    return stored;
  };
}

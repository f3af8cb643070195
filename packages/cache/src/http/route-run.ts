import {isStream} from '@loopwire/core/internal';
import {beforeResponse} from '@loopwire/core/http';
import {exchangesOf} from '@loopwire/core/loopback';
import {InputValues} from '../inputs/input-values';
import {unobserved} from '../inputs/request-reads';
import {entryTags, needsResponse} from '../metadata/tags';
import {watchHidden} from '../results/hidden-properties';
import {hasHidden, typesOf} from '../results/result-types';
import {LoadControl} from '../service/loading/types';
import {Indescribable} from '../service/values/describe';
import {etagOf} from './etag';
import {HeaderWatch, listOf} from './header-watch';
import {CachedCall, isWrapped, onHiddenRead, report, skip} from './route-call';
import {inputRulesOf} from './route-key';
import {SideEffects} from './side-effects';
import {
  isPrivate,
  isStorableStatus,
  RESPONSE_FORMAT,
  serialise,
  StoredResponse,
} from './stored-response';

const STREAMS = 'it streams its response';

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
export function isWanted(call: CachedCall, result: unknown): boolean {
  const {shouldCache} = call.method.cache;
  try {
    return !shouldCache || Boolean(shouldCache(result));
  } catch (error) {
    report(call, error);
    return false;
  }
}

/** One run of a route's method, as a load of the cache. */
export class RouteRun {
  readonly watch: HeaderWatch;
  /** The method's own result, for when it cannot be stored. */
  result: unknown;
  /** Whether the method has ended the response itself, with a whole body. */
  hasSent = false;
  private sent?: StoredResponse;
  private running = true;

  constructor(
    private readonly call: CachedCall,
    private readonly control: LoadControl,
    private readonly inputs: InputValues,
    /** Hears of a storable response that the method sends, before it leaves. */
    private readonly onSent?: (stored: StoredResponse) => void,
  ) {
    const {response} = call.http;
    // Others must not wait on this client, and a time-out would cut the body.
    this.watch = new HeaderWatch(response, () => {
      if (!this.hasSent) control.startStreaming();
    });
    beforeResponse(response, body => this.captureSent(body));
  }

  /** Gives undefined for a response that is for this request alone. */
  async run(method: () => unknown): Promise<StoredResponse | undefined> {
    const {call, control} = this;
    const {response} = call.http;
    const effects = new SideEffects(call, this.inputs);
    try {
      this.result = await method();
    } catch (error) {
      // The method may have given up because its own client left.
      const isOwn = response.destroyed || response.headersSent || this.hasSent;
      if (isOwn || this.isPrivate(this.watch.changes())) control.keepPrivate();
      throw error;
    } finally {
      this.running = false;
      this.watch.release();
    }
    const stored = this.hasSent ? this.sent : this.captureResult();
    if (stored && stored.status >= 500) {
      throw new FailedResponse(call.method.label, stored);
    }
    if (stored && this.hasSent && this.result === response) {
      stored.types = 'response';
    }
    const isStorable = stored && isStorableStatus(response.statusCode);
    if (isStorable && this.admit() && effects.allowStoring()) return stored;
    control.keepPrivate();
    return undefined;
  }

  /** Gives whether the chain may need the result itself, and watches if it does. */
  watchHidden({types}: StoredResponse): boolean {
    const {app, method} = this.call;
    if (!hasHidden(types) || !isWrapped(this.call)) return false;
    watchHidden(this.result, onHiddenRead({app, method}));
    return true;
  }

  private captureSent(body: Buffer): void {
    const {response} = this.call.http;
    if (!this.running || response.headersSent) return;
    this.hasSent = true;
    this.sent = this.capture({kind: 'sent', body: Buffer.from(body)}, '');
    if (this.sent) this.onSent?.(this.sent);
  }

  private captureResult(): StoredResponse | undefined {
    const {call, result} = this;
    if (call.http.response.headersSent || isStream(result)) {
      return void skip(call, STREAMS);
    }
    const content = serialise(result);
    if (content?.kind !== 'json') return content && this.capture(content, '');
    try {
      return this.capture(content, typesOf(result, call.method.classes));
    } catch (error) {
      if (!(error instanceof Indescribable)) throw error;
      if (!isWrapped(call)) return this.capture(content, '');
      const why = `its result ${error.message}, and an interceptor or middleware may need it`;
      return void skip(call, why);
    }
  }

  private capture(
    content: Pick<StoredResponse, 'kind' | 'body'>,
    types: string,
  ): StoredResponse | undefined {
    const headers = this.watch.changes();
    if (this.isPrivate(headers)) return undefined;
    const vary = headers.find(([, name]) => name === 'vary')?.[2];
    for (const name of listOf(vary)) this.inputs.add(`header:${name}`);
    return {
      v: RESPONSE_FORMAT,
      status: this.watch.changedStatus() ?? 0,
      headers,
      kind: content.kind,
      body: content.body,
      types,
      etag: etagOf(content.body),
    };
  }

  private isPrivate(changes: StoredResponse['headers']): boolean {
    const {scope} = inputRulesOf(this.call).options;
    return isPrivate(changes, scope === 'user');
  }

  private admit(): boolean {
    const {call, result} = this;
    const {method, context, route, args} = call;
    if (!isWanted(call, result)) return false;
    const late = method.cache.tags.filter(needsResponse);
    if (late.length === 0) return true;
    try {
      const tags = unobserved(() => {
        const exchange = exchangesOf(context, route).after(result);
        return entryTags(late, {args, exchange: () => exchange});
      });
      this.control.addTags(tags);
      return true;
    } catch (error) {
      // An entry that lacks a tag could not be invalidated.
      report(call, error);
      return false;
    }
  }
}

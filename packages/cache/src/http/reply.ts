import {describeAtEnd, endDescribed, Source} from './ending';
import {applyChanges} from './header-watch';
import {Result, resultOf} from './result';
import {CachedCall} from './route-call';
import {beforeSend, Sender} from './send';

export const HIT = 'loopwire; hit';
export const MISS = 'loopwire; fwd=miss';

export function ageOf(createdAt: number): number {
  return Math.max(0, Math.floor((Date.now() - createdAt) / 1000));
}

/** Does to the response what the method did, and gives the method's result. */
export function replay(call: CachedCall, source: Source): unknown {
  const {response} = call.http;
  const {stored, entry} = source;
  // Middleware may have answered meanwhile, as on a time-out.
  if (!response.headersSent) {
    if (stored.status) response.statusCode = stored.status;
    applyChanges(response, stored.headers);
    response.setHeader('Cache-Status', HIT);
    response.setHeader('Age', String(entry ? ageOf(entry.createdAt) : 0));
  }
  return deliver(call, source);
}

/** Gives the result from its stored form, so that a miss reads as a hit does. */
export function deliver(call: CachedCall, source: Source): unknown {
  const reply = new Reply(call, source);
  beforeSend(call.http.response, reply);
  return reply.result.value;
}

/** Sends the stored bytes, unless something reads or replaces the result. */
class Reply implements Sender {
  readonly result: Result;
  private watching = false;

  constructor(
    private readonly call: CachedCall,
    private readonly source: Source,
  ) {
    this.result = resultOf(call, source.stored, () => this.watchEnd());
    if (!this.result.lazy) this.watchEnd();
  }

  send(value: unknown): boolean {
    const {call, source, result} = this;
    const {response} = call.http;
    const {body} = source.stored;
    call.plan.resultUnread = result.unread && result.value === value;
    if (this.watching || !call.plan.resultUnread || response.headersSent) {
      this.watchEnd();
      return false;
    }
    response.setHeader('Content-Type', 'application/json');
    endDescribed(call, source, body, withBody =>
      response.end(withBody ? body : undefined),
    );
    return true;
  }

  private watchEnd(): void {
    if (!this.watching) describeAtEnd(this.call, this.source);
    this.watching = true;
  }
}

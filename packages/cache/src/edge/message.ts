import {hasPlainEnd} from '@loopwire/core/http';
import {OutgoingHttpHeaders, ServerResponse} from 'node:http';
import {ageOf} from '../http/caching-headers';

// Node has no public way to send a header block that it has laid out before.
type NodeResponse = ServerResponse & {
  _header?: string | null;
  maxRequestsOnConnectionReached?: boolean;
};

/** A body up to this size is copied, to leave in one write with its head. */
const MAX_INLINE_BYTES = 4096;

/** How many messages have their whole text kept, for one second. */
const MAX_TEXTS = 256;

// Node's own headers, and this object.
const FIXED_BYTES = 300;

/**
 * A hit, ready to send. Checking and joining a dozen headers is most of what one
 * costs, so Node's own text is used again, behind a new `Date` and `Age`.
 */
export class Message {
  /** The head, from the line after `Age`. */
  private head?: string;
  private server: unknown;

  constructor(
    private readonly status: number,
    private readonly headers: OutgoingHttpHeaders,
    private readonly body: Buffer | undefined,
    private readonly createdAt: number,
  ) {}

  /** An estimate of the memory that it adds to its body's. */
  get size(): number {
    return FIXED_BYTES + 2 * JSON.stringify(this.headers).length;
  }

  send(response: NodeResponse): void {
    const now = Date.now();
    const age = ageOf(this.createdAt, now);
    const second = secondOf(now);
    const ordinary = this.status === 200 && isOrdinary(response);
    // The head holds the server's keep-alive time-out too.
    const {server} = response.req.socket as {server?: unknown};
    if (ordinary && this.head && server === this.server) {
      return this.repeat(response, second, age);
    }
    const first = {...(ordinary && {date: second.date}), age: String(age)};
    response.writeHead(this.status, {...first, ...this.headers}).end(this.body);
    const stamp = stampOf(second, age);
    if (!ordinary || !response._header?.startsWith(stamp)) return;
    this.head = response._header.slice(stamp.length);
    this.server = server;
    second.texts.delete(this);
  }

  private repeat(response: NodeResponse, second: Second, age: number): void {
    const {body} = this;
    const inline =
      body && body.length <= MAX_INLINE_BYTES && response.req.method === 'GET';
    response.statusMessage = 'OK';
    response._header = inline
      ? this.wholeText(second, age, body)
      : stampOf(second, age) + this.head;
    response.end(inline ? undefined : body);
  }

  private wholeText(second: Second, age: number, body: Buffer): string {
    const known = second.texts.get(this);
    if (known?.age === age) return known.text;
    const text = stampOf(second, age) + this.head + body.toString('latin1');
    if (known ?? second.room-- > 0) second.texts.set(this, {age, text});
    return text;
  }
}

/** What holds for one second of the clock. */
interface Second {
  number: number;
  date: string;
  texts: WeakMap<Message, {age: number; text: string}>;
  /** How many more may be added. */
  room: number;
}

let current: Second | undefined;

function secondOf(now: number): Second {
  const number = Math.floor(now / 1000);
  if (current?.number !== number) {
    const date = new Date(now).toUTCString();
    current = {number, date, texts: new WeakMap(), room: MAX_TEXTS};
  }
  return current;
}

function stampOf({date}: Second, age: number): string {
  return `HTTP/1.1 200 OK\r\ndate: ${date}\r\nage: ${age}\r\n`;
}

/** Whether nothing about this one response would change its header block. */
function isOrdinary(response: NodeResponse): boolean {
  return (
    response.writeHead === ServerResponse.prototype.writeHead &&
    hasPlainEnd(response) &&
    response.statusCode === 200 &&
    response._header === null &&
    response.shouldKeepAlive &&
    response.sendDate &&
    !response.maxRequestsOnConnectionReached &&
    response.getHeaderNames().length === 0
  );
}

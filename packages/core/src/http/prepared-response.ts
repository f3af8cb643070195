import {OutgoingHttpHeaders, ServerResponse} from 'node:http';
import {warnOfUnexpectedMember} from '../libraries';
import {endPlainly, hasPlainEnd} from './response-end';
import {canEditHead, headOf, setHead} from './response-head';

/** A body up to this size is copied, to leave in one write with its head. */
const MAX_INLINE_BYTES = 4096;
/** How many responses have their whole text kept, for one second. */
const MAX_TEXTS = 256;
/** An estimate for the headers that Node adds, and for this object. */
const FIXED_BYTES = 300;

/** What stays the same for one second of the clock. */
interface Second {
  number: number;
  date: string;
  /** The head and body of small responses, joined. */
  texts: WeakMap<PreparedResponse, {age: number; text: string}>;
  /** How many more texts may be added. */
  room: number;
}

let currentSecond: Second | undefined;

/** The value of an `Age` header, in seconds. */
export function ageOf(createdAt: number, now = Date.now()): number {
  return Math.max(0, Math.floor((now - createdAt) / 1000));
}

/**
 * A cached response that is sent many times. Checking and joining a dozen headers
 * is most of the cost of sending, so it keeps the head that Node made the first
 * time, and reuses it with a new `Date` and `Age`.
 */
export class PreparedResponse {
  /** The head, from the line after `Age`. */
  private head?: string;
  /** The server that `head` is for, since it names the keep-alive time-out. */
  private server: unknown;

  constructor(
    private readonly status: number,
    private readonly headers: OutgoingHttpHeaders,
    private readonly body: Buffer | undefined,
    private readonly createdAt: number,
  ) {}

  /** An estimate of the bytes of memory that it adds to its body's. */
  get size(): number {
    return FIXED_BYTES + 2 * JSON.stringify(this.headers).length;
  }

  send(response: ServerResponse): void {
    const now = Date.now();
    const age = ageOf(this.createdAt, now);
    const second = secondOf(now);
    const isUsual = this.status === 200 && hasUsualHead(response);
    const {server} = response.req.socket as {server?: unknown};
    if (isUsual && this.head && server === this.server) {
      return this.resend(response, second, age);
    }
    const first = {...(isUsual && {date: second.date}), age: String(age)};
    response.writeHead(this.status, {...first, ...this.headers}).end(this.body);
    const start = startOfHead(second, age);
    const head = isUsual && canEditHead() && headOf(response);
    if (!head || !head.startsWith(start)) return;
    if (!server || !('maxRequestsOnConnectionReached' in response)) {
      // Without them, a head could promise to keep alive a connection that closes.
      return warnOfUnexpectedMember({
        library: 'node',
        member: 'socket.server or response.maxRequestsOnConnectionReached',
        consequence: 'edge hits are slower',
      });
    }
    this.head = head.slice(start.length);
    this.server = server;
    second.texts.delete(this);
  }

  private resend(response: ServerResponse, second: Second, age: number): void {
    const {body} = this;
    const isJoined =
      body && body.length <= MAX_INLINE_BYTES && response.req.method === 'GET';
    const head = isJoined
      ? this.wholeText(second, age, body)
      : startOfHead(second, age) + this.head;
    setHead(response, head);
    response.statusMessage = 'OK';
    endPlainly(response, isJoined ? undefined : body);
  }

  private wholeText(second: Second, age: number, body: Buffer): string {
    const known = second.texts.get(this);
    if (known?.age === age) return known.text;
    // Node sends a head as Latin-1, which keeps each byte as it is.
    const text = startOfHead(second, age) + this.head + body.toString('latin1');
    if (known ?? second.room-- > 0) second.texts.set(this, {age, text});
    return text;
  }
}

function secondOf(now: number): Second {
  const number = Math.floor(now / 1000);
  if (currentSecond?.number !== number) {
    const date = new Date(now).toUTCString();
    currentSecond = {number, date, texts: new WeakMap(), room: MAX_TEXTS};
  }
  return currentSecond;
}

function startOfHead({date}: Second, age: number): string {
  return `HTTP/1.1 200 OK\r\ndate: ${date}\r\nage: ${age}\r\n`;
}

/** Whether nothing about this one response would make its head differ. */
function hasUsualHead(
  response: ServerResponse & {maxRequestsOnConnectionReached?: boolean},
): boolean {
  return (
    response.writeHead === ServerResponse.prototype.writeHead &&
    hasPlainEnd(response) &&
    response.statusCode === 200 &&
    headOf(response) === null &&
    response.shouldKeepAlive &&
    response.sendDate &&
    !response.maxRequestsOnConnectionReached &&
    response.getHeaderNames().length === 0
  );
}

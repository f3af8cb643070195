import {OutgoingHttpHeaders, ServerResponse} from 'node:http';
import {ageOf} from '../http/reply';

// Node has no public way to send a header block that it has laid out before.
type NodeResponse = ServerResponse & {
  _header?: string | null;
  maxRequestsOnConnectionReached?: boolean;
};

/** A body up to this size is copied, to leave in one write with its head. */
export const MAX_INLINE_BYTES = 4096;

/**
 * A hit, ready to send. Checking and joining a dozen headers is most of what one
 * costs, so Node's own text is used again until `Date` or `Age` changes.
 */
export class Message {
  private head?: string;
  private whole?: string;
  private server: unknown;
  private from = 0;
  private until = 0;

  constructor(
    private readonly status: number,
    private readonly headers: OutgoingHttpHeaders,
    private readonly body: Buffer | undefined,
    private readonly createdAt: number,
  ) {}

  send(response: NodeResponse): void {
    const now = Date.now();
    const ordinary = this.status === 200 && isOrdinary(response);
    // The head holds the server's keep-alive time-out too.
    const {server} = response.req.socket as {server?: unknown};
    if (
      ordinary &&
      this.head &&
      server === this.server &&
      now >= this.from &&
      now < this.until
    ) {
      return this.repeat(response, this.head);
    }
    const headers: OutgoingHttpHeaders = {
      age: String(ageOf(this.createdAt)),
      ...this.headers,
    };
    if (ordinary) headers.date = new Date(now).toUTCString();
    response.writeHead(this.status, headers).end(this.body);
    if (!ordinary) return;
    this.head = response._header ?? undefined;
    this.whole = undefined;
    this.server = server;
    this.from = now;
    this.until =
      now + 1000 - Math.max(now % 1000, (now - this.createdAt) % 1000);
  }

  private repeat(response: NodeResponse, head: string): void {
    const {body} = this;
    response.statusMessage = 'OK';
    if (
      body &&
      body.length <= MAX_INLINE_BYTES &&
      response.req.method === 'GET'
    ) {
      response._header = this.whole ??= head + body.toString('latin1');
      response.end();
    } else {
      response._header = head;
      response.end(body);
    }
  }
}

/** Whether nothing about this one response would change its header block. */
function isOrdinary(response: NodeResponse): boolean {
  return (
    response.writeHead === ServerResponse.prototype.writeHead &&
    response.end === ServerResponse.prototype.end &&
    response.statusCode === 200 &&
    response._header === null &&
    response.shouldKeepAlive &&
    response.sendDate &&
    !response.maxRequestsOnConnectionReached &&
    response.getHeaderNames().length === 0
  );
}

import {OutgoingHttpHeaders, ServerResponse} from 'node:http';
import {ageOf} from '../http/reply';

// Node has no public way to send a header block that it has laid out before.
type NodeResponse = ServerResponse & {
  _header?: string | null;
  maxRequestsOnConnectionReached?: boolean;
};

/**
 * Writes a hit's status and headers. Checking and joining a dozen headers is
 * most of what a hit costs, so Node's own text is used again until `Date` or
 * `Age` changes.
 */
export class Head {
  private text?: string;
  private server: unknown;
  private from = 0;
  private until = 0;

  constructor(
    private readonly status: number,
    private readonly headers: OutgoingHttpHeaders,
    private readonly createdAt: number,
  ) {}

  write(response: NodeResponse): void {
    const now = Date.now();
    const ordinary = this.status === 200 && isOrdinary(response);
    // It holds the server's keep-alive time-out too.
    const {server} = response.req.socket as {server?: unknown};
    if (
      ordinary &&
      this.text &&
      server === this.server &&
      now >= this.from &&
      now < this.until
    ) {
      response.statusCode = 200;
      response.statusMessage = 'OK';
      response._header = this.text;
      return;
    }
    const headers: OutgoingHttpHeaders = {
      age: String(ageOf(this.createdAt)),
      ...this.headers,
    };
    if (ordinary) headers.date = new Date(now).toUTCString();
    response.writeHead(this.status, headers);
    if (!ordinary) return;
    this.text = response._header ?? undefined;
    this.server = server;
    this.from = now;
    this.until =
      now + 1000 - Math.max(now % 1000, (now - this.createdAt) % 1000);
  }
}

/** Whether nothing about this one response would change its header block. */
function isOrdinary(response: NodeResponse): boolean {
  return (
    response.writeHead === ServerResponse.prototype.writeHead &&
    response._header === null &&
    response.shouldKeepAlive &&
    response.sendDate &&
    !response.maxRequestsOnConnectionReached &&
    response.getHeaderNames().length === 0
  );
}

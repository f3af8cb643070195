// Server-Sent Events: https://html.spec.whatwg.org/multipage/server-sent-events.html
import type {ServerResponse} from 'node:http';
import {Condition, Deadline, repeat} from '../async/portable';

export const EVENT_STREAM_TYPE = 'text/event-stream';

const HEADERS = {
  'Content-Type': `${EVENT_STREAM_TYPE}; charset=utf-8`,
  // `no-transform` keeps compression middleware from holding events back.
  'Cache-Control': 'no-store, no-transform',
  'X-Accel-Buffering': 'no',
};
const HEARTBEAT = ':\n\n';
/** Only such an id comes back unchanged in a `Last-Event-ID` header. */
const USABLE_ID = /^[\x21-\x7e]{1,256}$/;
/** How long an ended stream may take to leave, before its socket is cut. */
const LINGER_MS = 1000;

export interface ServerSentEvent {
  id?: string;
  event?: string;
  /** Is sent as JSON, and a `Buffer` as a base64 string. */
  data: unknown;
}

/** Durations are in milliseconds. */
export interface EventStreamWriterOptions {
  /** The time between the comments that keep an idle connection open. */
  heartbeat: number;
  /** How long `drained()` waits before it drops the client. */
  timeout: number;
  /** How long a browser is told to wait before it reconnects. */
  reconnectAfter?: number;
}

/**
 * Writes one client's event stream. It queues nothing: when `send` gives `false`,
 * the caller awaits `drained()`, and decides what to keep meanwhile.
 */
export class EventStreamWriter {
  private readonly controller = new AbortController();
  /** Aborts when the stream ends, for whatever reason. */
  readonly signal: AbortSignal = this.controller.signal;
  private readonly drain = new Condition();

  constructor(
    private readonly response: ServerResponse,
    private readonly options: EventStreamWriterOptions,
  ) {
    response.once('close', () => this.release());
  }

  /** Whether the stream is open, and its socket has room for an event. */
  get isWritable(): boolean {
    const {headersSent, writableNeedDrain} = this.response;
    return headersSent && !writableNeedDrain && !this.signal.aborted;
  }

  /**
   * Sends the headers, and starts the heartbeat. A client that gets no event
   * resumes from `startId`. The answer to a HEAD request ends here.
   */
  open(startId?: string): void {
    const {response, options, signal} = this;
    if (signal.aborted) return;
    if (response.req.method === 'HEAD') return this.end();
    this.writeHead(startId);
    // Middleware may have turned a HEAD into a GET. Node then ignores each
    // write, and would never send the headers.
    response.flushHeaders();
    response.socket?.setTimeout(0);
    // One lasting listener, because compression middleware cannot remove one.
    response.on('drain', () => this.drain.notify());
    const beat = (): void => void (this.isWritable && this.write(HEARTBEAT));
    repeat(options.heartbeat, beat, {signal});
  }

  /** Gives whether there is room for more. Throws if the data has no JSON form. */
  send({id, event, data}: ServerSentEvent): boolean {
    const value = Buffer.isBuffer(data) ? data.toString('base64') : data;
    // JSON is always one line, so no data can forge a field.
    const json = JSON.stringify(value) ?? 'null';
    const name = event ? `event: ${oneLine(event)}\n` : '';
    return this.write(`${idField(id)}${name}data: ${json}\n\n`);
  }

  /** Waits for room, or the stream's end. Gives `false` if it has dropped the client. */
  async drained(): Promise<boolean> {
    const {options, signal} = this;
    const hasDrained = await this.drain.wait(options.timeout, signal);
    if (hasDrained || signal.aborted) return true;
    this.release();
    this.response.destroy();
    return false;
  }

  /** Ends the response, opened or not, in a way that makes a browser reconnect. */
  end(): void {
    const {response} = this;
    if (this.signal.aborted) return;
    this.release();
    if (!response.headersSent) this.writeHead();
    response.end();
    const linger = new Deadline(LINGER_MS, () => response.destroy());
    response.once('close', () => linger.cancel());
  }

  /** Stops the stream and leaves the response alone, so an error can be sent. */
  release(): void {
    this.controller.abort();
  }

  private writeHead(startId?: string): void {
    const {response} = this;
    if (response.req.httpVersionMajor < 2) {
      // An idle socket that was kept alive would hold up the server's stop.
      response.setHeader('Connection', 'close');
      // Closing ends the body, so events need no chunk around each.
      response.removeHeader('Transfer-Encoding');
    }
    response.removeHeader('Content-Length');
    response.writeHead(200, HEADERS);
    // A server with `rejectNonStandardBodyWrites` throws at a body for HEAD.
    if (response.req.method === 'HEAD') return;
    const {reconnectAfter} = this.options;
    const retry =
      reconnectAfter === undefined ? '' : `retry: ${reconnectAfter}\n`;
    // This frame has no data, so a browser fires no event for it.
    response.write(`:\n${retry}${idField(startId)}\n`);
  }

  private write(text: string): boolean {
    // A write after somebody else's `end()` would be an uncaught error.
    return this.response.writableEnded || this.response.write(text);
  }
}

function idField(id: string | undefined): string {
  return id !== undefined && USABLE_ID.test(id) ? `id: ${id}\n` : '';
}

function oneLine(text: string): string {
  return String(text).replace(/[\r\n]/g, encodeURIComponent);
}

import type {ServerResponse} from 'node:http';
import {brotliDecompressSync, unzipSync} from 'node:zlib';
import {beforeSend, editHead} from './response-head';

/** Sees the body as middleware left it, and gives `false` to leave it out. */
export type BodyFilter = (body: Buffer) => boolean;

/** How much more than the application's body is held back, or decoded. */
const MAX_GROWTH_BYTES = 1 << 20;

const DECODERS = new Map<unknown, typeof unzipSync>([
  ['gzip', unzipSync],
  ['deflate', unzipSync],
  ['br', brotliDecompressSync],
]);

/**
 * Holds back what middleware writes after the application has called `end`.
 *
 * Some middleware, such as `compression` and `express-session`, calls `writeHead`
 * first and then writes the body in pieces. Nothing tells in advance whether it
 * changes the content, so the filter waits for the last piece. The head has not
 * left by then, and can still be edited.
 */
export class MiddlewareOutput {
  /** Is false once it has given up or finished, and writes pass as they are. */
  isHolding = true;
  private readonly chunks: Buffer[] = [];
  private readonly maxBytes: number;
  private bytes = 0;
  private write?: (bytes: Buffer) => unknown;
  private readonly givenCoding: unknown;

  constructor(
    private readonly response: ServerResponse,
    /** What the application passed to `end`. */
    private readonly givenBody: Buffer,
  ) {
    this.maxBytes = givenBody.length + MAX_GROWTH_BYTES;
    this.givenCoding = response.getHeader('content-encoding');
    // Middleware may flush the headers, or call Node's own `end` directly.
    beforeSend(response, () => this.giveUp());
  }

  /** Holds a chunk. `write` is the way to send it after all. */
  add(chunk: Buffer, write: (bytes: Buffer) => unknown): void {
    const {response} = this;
    if (!response.headersSent) response.writeHead(response.statusCode);
    this.write = write;
    this.chunks.push(chunk);
    this.bytes += chunk.length;
    if (this.bytes > this.maxBytes) this.giveUp();
  }

  /** Runs the filter on the whole body, and gives the bytes to end with. */
  finish(lastChunk: Buffer, filter: BodyFilter): Buffer | undefined {
    const {response} = this;
    this.isHolding = false;
    const bytes = Buffer.concat([...this.chunks.splice(0), lastChunk]);
    const coding = response.getHeader('content-encoding');
    const isEncoded = coding !== undefined && coding !== this.givenCoding;
    const body = isEncoded ? this.decode(bytes, coding) : bytes;
    if (!body) return bytes;
    let sendsBody = true;
    editHead(response, () => {
      if (!isEncoded) return void (sendsBody = filter(body));
      // The filter sees the headers that go with the decoded body.
      response.removeHeader('Content-Encoding');
      sendsBody = filter(body);
      response.removeHeader('Content-Length');
      if (sendsBody) response.setHeader('Content-Encoding', coding);
    });
    return sendsBody && bytes.length > 0 ? bytes : undefined;
  }

  private decode(bytes: Buffer, coding: unknown): Buffer | undefined {
    // Middleware ahead of a mounted application has yet to encode these bytes.
    if (bytes.equals(this.givenBody)) return bytes;
    try {
      return DECODERS.get(coding)?.(bytes, {maxOutputLength: this.maxBytes});
    } catch {
      return undefined;
    }
  }

  private giveUp(): void {
    if (!this.isHolding) return;
    this.isHolding = false;
    this.write?.(Buffer.concat(this.chunks.splice(0)));
  }
}

import {finished, Readable} from 'node:stream';
import {field} from '../policy/fields';
import {OriginResponse, Settings} from './types';

export interface Capture {
  /** Gets the whole body, or nothing if it broke off or passed a limit. */
  done(body: Buffer | undefined): Promise<void>;
  /** Whether the body is still of use once its reader has left. */
  wanted(): boolean;
}

/** Copies bodies as they pass, within a limit for each and one for all. */
export class BodyBuffers {
  bytes = 0;

  constructor(private readonly settings: Settings) {}

  /** Whether the length that a message declares leaves it a chance. */
  mayFit({headers}: Pick<OriginResponse, 'headers'>): boolean {
    const length = Number(field(headers, 'content-length'));
    return !(length > this.settings.maxEntryBytes);
  }

  /**
   * Gives a stream of the same bytes. While they fit, they are read at the
   * origin's pace, so that a slow reader holds up nobody who waits for the
   * entry; after that, at the reader's. The stream ends only once `done` has
   * resolved, so a caller's next request finds what this one stored.
   */
  capture(response: OriginResponse, {done, wanted}: Capture): Readable {
    const source = response.body;
    const length = Number(field(response.headers, 'content-length'));
    let chunks: Buffer[] | undefined = [];
    let size = 0;
    let last: Buffer | undefined;
    const release = (): void => {
      this.bytes -= size;
      chunks = undefined;
    };
    const giveUp = (): void => {
      if (!chunks) return;
      release();
      void done(undefined);
    };
    const copy = new Readable({
      read: () => source.resume(),
      destroy(error, callback) {
        if (!chunks || !wanted()) source.destroy();
        callback(error);
      },
    });
    // The reader may come later, and finds the error then.
    copy.on('error', () => {});
    source.on('data', (chunk: Buffer) => {
      if (chunks && !this.reserve(size, chunk.length)) giveUp();
      if (last) copy.push(last);
      last = undefined;
      if (chunks) {
        chunks.push(chunk);
        size += chunk.length;
        // With its last byte a client has the response, ended or not.
        if (size === length) last = chunk;
        else copy.push(chunk);
      } else if (copy.destroyed) source.destroy();
      else if (!copy.push(chunk)) source.pause();
    });
    finished(source, error => {
      if (error) {
        giveUp();
        copy.destroy(error);
      } else if (chunks) {
        const body = joined(chunks, size);
        release();
        void done(body).then(() => {
          if (last) copy.push(last);
          copy.push(null);
        });
      } else copy.push(null);
    });
    return copy;
  }

  /** Reads a body whole. One that passes a limit comes back as a stream. */
  collect(
    message: Pick<OriginResponse, 'headers' | 'body'>,
  ): Promise<Buffer | Readable> {
    const {body: source} = message;
    if (!this.mayFit(message)) return Promise.resolve(source);
    return new Promise((resolve, reject) => {
      const chunks: Buffer[] = [];
      let size = 0;
      const stop = (): void => {
        this.bytes -= size;
        source.off('data', keep);
        unwatch();
      };
      const keep = (chunk: Buffer): void => {
        chunks.push(chunk);
        if (this.reserve(size, chunk.length)) {
          size += chunk.length;
          return;
        }
        source.pause();
        stop();
        source.unshift(Buffer.concat(chunks));
        resolve(source);
      };
      const unwatch = finished(source, error => {
        stop();
        if (error) reject(error);
        else resolve(joined(chunks, size));
      });
      source.on('data', keep);
    });
  }

  private reserve(held: number, more: number): boolean {
    const {maxEntryBytes, maxBufferBytes} = this.settings;
    if (held + more > maxEntryBytes) return false;
    if (this.bytes + more > maxBufferBytes) return false;
    this.bytes += more;
    return true;
  }
}

// Not from Node's pool, where a small body would pin 8 KiB while it is stored.
function joined(chunks: Buffer[], size: number): Buffer {
  const body = Buffer.allocUnsafeSlow(size);
  let offset = 0;
  for (const chunk of chunks) offset += chunk.copy(body, offset);
  return body;
}

/** Drops a body that nobody will read. */
export function discard(body: Buffer | Readable): void {
  if (!Buffer.isBuffer(body)) body.on('error', () => {}).destroy();
}

import {finished, Readable} from 'node:stream';
import {OriginResponse} from '../messages';
import {field} from '../policy/fields';
import {CacheSettings} from './options';

type Message = Pick<OriginResponse, 'headers' | 'body'>;

interface TeeOptions {
  /** Gets the whole body, or nothing if it broke off or passed a limit. */
  onEnd(body: Buffer | undefined): Promise<void>;
  /** Whether the body is still of use once its reader has left. */
  isWanted(): boolean;
}

/** Holds bodies in memory, within `maxEntryBytes` each and `maxBufferBytes` in all. */
export class BodyBuffers {
  bytes = 0;

  constructor(private readonly settings: CacheSettings) {}

  /** Gives false if the declared `Content-Length` is already over the limit. */
  mayFit({headers}: Message): boolean {
    const length = Number(field(headers, 'content-length'));
    return !(length > this.settings.maxEntryBytes);
  }

  /**
   * Buffers a body, and gives a stream of the same bytes. While they fit, they
   * are read at the origin's pace, so that a slow reader delays nobody who waits
   * for the entry. After that, the reader sets the pace. The stream ends only once
   * `onEnd` has resolved, so a caller's next request finds what this one stored.
   */
  tee(response: Message, {onEnd, isWanted}: TeeOptions): Readable {
    const source = response.body;
    const length = Number(field(response.headers, 'content-length'));
    let chunks: Buffer[] | undefined = [];
    let size = 0;
    let heldBack: Buffer | undefined;
    const release = (): void => {
      this.bytes -= size;
      chunks = undefined;
    };
    const giveUp = (): void => {
      if (!chunks) return;
      release();
      void onEnd(undefined);
    };
    const copy = new Readable({
      read: () => source.resume(),
      destroy(error, callback) {
        if (!chunks || !isWanted()) source.destroy();
        callback(error);
      },
    });
    // The reader may not be listening yet. It finds the error when it reads.
    copy.on('error', () => {});
    source.on('data', (chunk: Buffer) => {
      if (chunks && !this.reserve(size, chunk.length)) giveUp();
      if (heldBack) copy.push(heldBack);
      heldBack = undefined;
      if (chunks) {
        chunks.push(chunk);
        size += chunk.length;
        // A client is done at `Content-Length`, so the last chunk waits for `onEnd`.
        if (size === length) heldBack = chunk;
        else copy.push(chunk);
      } else if (copy.destroyed) source.destroy();
      else if (!copy.push(chunk)) source.pause();
    });
    finished(source, error => {
      if (error) {
        giveUp();
        copy.destroy(error);
      } else if (chunks) {
        const body = concatUnpooled(chunks, size);
        release();
        void onEnd(body).then(() => {
          if (heldBack) copy.push(heldBack);
          copy.push(null);
        });
      } else copy.push(null);
    });
    return copy;
  }

  /** Reads a whole body. One that passes a limit comes back as a stream. */
  collect(message: Message): Promise<Buffer | Readable> {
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
        else resolve(concatUnpooled(chunks, size));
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

// `Buffer.concat` uses Node's pool, where a small stored body would pin 8 KiB.
function concatUnpooled(chunks: Buffer[], size: number): Buffer {
  const body = Buffer.allocUnsafeSlow(size);
  let offset = 0;
  for (const chunk of chunks) offset += chunk.copy(body, offset);
  return body;
}

/** Drops a body that nobody will read. */
export function discard(body: Buffer | Readable): void {
  if (!Buffer.isBuffer(body)) body.on('error', () => {}).destroy();
}

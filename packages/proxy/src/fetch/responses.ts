// Converts between the web's `Response` and the cache's fields and Node streams.
import {Readable} from 'node:stream';
import {isBodiless, printableReason, ResponseHead} from '../messages';
import {HeaderFields} from '../policy/fields';

/** The properties that `fetch` sets on a response, and its constructor cannot. */
interface Overrides {
  url: string;
  redirected: boolean;
  headers?: Headers;
  status?: number;
}

export function fieldsOf(headers: Headers): HeaderFields {
  const fields: HeaderFields = {};
  for (const [name, value] of headers) {
    fields[name] = name === 'set-cookie' ? headers.getSetCookie() : value;
  }
  return fields;
}

export function pairsOf(fields: HeaderFields): [string, string][] {
  const pairs: [string, string][] = [];
  for (const name of Object.keys(fields)) {
    const value = fields[name] ?? [];
    if (typeof value === 'string') pairs.push([name, value]);
    else for (const line of value) pairs.push([name, line]);
  }
  return pairs;
}

/**
 * Overrides properties of a response and of its clones. The response may be of
 * another class than the global one, or come from another cached `fetch`.
 */
export function withOverrides(
  response: Response,
  overrides: Overrides,
): Response {
  const {url, redirected, headers, status} = overrides;
  const {clone} = response;
  const define = (name: keyof Response, value: unknown): unknown =>
    Object.defineProperty(response, name, {
      value,
      configurable: true,
      writable: true,
    });
  if (headers) define('headers', headers);
  if (status) define('status', status);
  define('url', url);
  define('redirected', redirected);
  define('type', 'basic');
  define('clone', () => withOverrides(clone.call(response), overrides));
  return response;
}

export function createResponse(
  head: ResponseHead,
  body: Buffer | Readable | null,
  overrides: Overrides,
): Response {
  // Servers send statuses, and reasons, that the constructor refuses.
  const status = Math.min(head.status, 599);
  const content = body instanceof Readable ? toWebStream(body) : body;
  const response = new Response(isBodiless(head) ? null : content, {
    status,
    statusText: printableReason(head.statusText),
    headers: pairsOf(head.headers),
  });
  return withOverrides(
    response,
    status === head.status ? overrides : {...overrides, status: head.status},
  );
}

/** Reads a response's body as a Node stream. It locks the body only when read. */
export class FetchedBody extends Readable {
  private reader?: ReadableStreamDefaultReader<Uint8Array>;

  constructor(readonly response: Response) {
    super();
  }

  _read(): void {
    this.reader ??= this.response.body?.getReader();
    if (!this.reader) return void this.push(null);
    this.reader.read().then(
      ({done, value}) => {
        if (done) this.push(null);
        else if (value.length > 0) this.push(value);
        else this._read();
      },
      error => this.destroy(error),
    );
  }

  _destroy(error: Error | null, done: (error: Error | null) => void): void {
    (this.reader ?? this.response.body)?.cancel().catch(() => {});
    done(error);
  }
}

// When the caller drops a response unread, this ends the download behind it.
const unread = new FinalizationRegistry<Readable>(body => body.destroy());

function toWebStream(body: Readable): ReadableStream<Uint8Array> {
  const chunks = body[Symbol.asyncIterator]();
  const stream = new ReadableStream({
    type: 'bytes',
    async pull(controller) {
      const {done, value} = await chunks.next();
      // Copy the chunk: the stream takes over its memory, which the store shares.
      if (!done) return controller.enqueue(new Uint8Array(value));
      controller.close();
      (controller.byobRequest as {respond(n: 0): void} | undefined)?.respond(0);
    },
    cancel: () => void body.destroy(),
  });
  unread.register(stream, body);
  return stream;
}

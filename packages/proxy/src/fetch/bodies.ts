import {Readable} from 'node:stream';

/** A response's body as a Node stream. It is locked only once it is read. */
export class FetchedBody extends Readable {
  private reader?: ReadableStreamDefaultReader<Uint8Array>;

  constructor(readonly response: Response) {
    super();
  }

  _read(): void {
    this.reader ??= this.response.body?.getReader();
    if (!this.reader) {
      this.push(null);
      return;
    }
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

/** Makes web streams, and ends the download behind one that is dropped unread. */
export class WebBodies {
  private readonly dropped = new FinalizationRegistry<Readable>(body =>
    body.destroy(),
  );

  from(body: Readable): ReadableStream<Uint8Array> {
    const chunks = body[Symbol.asyncIterator]();
    const stream = new ReadableStream({
      type: 'bytes',
      async pull(controller) {
        const {done, value} = await chunks.next();
        // A copy: the stream takes over the memory, which the store shares.
        if (!done) return controller.enqueue(new Uint8Array(value));
        controller.close();
        (controller.byobRequest as {respond(n: 0): void} | undefined)?.respond(
          0,
        );
      },
      cancel: () => void body.destroy(),
    });
    this.dropped.register(stream, body);
    return stream;
  }
}

import {IncomingMessage, OutgoingHttpHeaders, ServerResponse} from 'node:http';
import {matchesEtag} from '../http/digest';
import {listOf} from '../http/header-watch';
import {ageOf, HIT} from '../http/reply';
import {Entry} from '../service';
import {Body, chooseCoding, Coding, MIN_COMPRESSED_BYTES} from './compress';

const OVERHEAD_BYTES = 1024;

export interface VariantInit {
  /** The entry in the cache service that it was made from. */
  entry: Entry;
  /** The request headers that select it. */
  names: readonly string[];
  /** False where HEAD has a route of its own. */
  servesHead: boolean;
  status: number;
  headers: OutgoingHttpHeaders;
  body: Body;
  /** Whether the body is other than the entry's. */
  transformed: boolean;
}

/** What the full chain sent for a URL, to requests with certain headers. */
export class Variant {
  /** Counts the body's two codings in advance; neither is larger than it. */
  readonly size: number;
  private readonly values: unknown[];
  private readonly encrypted: boolean;
  private readonly compressible: boolean;
  private readonly head: OutgoingHttpHeaders;
  private lastAccepted?: string;
  private lastCoding?: Coding;

  constructor(
    readonly init: VariantInit,
    request: IncomingMessage,
  ) {
    const {names, headers, body, status, entry} = init;
    const {length} = body.bytes;
    this.values = names.map(name => request.headers[name]);
    this.encrypted = 'encrypted' in request.socket;
    this.compressible =
      length >= MIN_COMPRESSED_BYTES &&
      headers['content-encoding'] === undefined &&
      !listOf(headers['cache-control']).includes('no-transform');
    this.head = {...headers, 'cache-status': HIT, age: '0'};
    if (status !== 204) this.head['content-length'] = String(length);
    this.size =
      OVERHEAD_BYTES +
      entry.size +
      JSON.stringify([this.values, headers]).length +
      (init.transformed ? length : 0) +
      (this.compressible ? 2 * length : 0);
  }

  matches({headers, socket}: IncomingMessage): boolean {
    const {names} = this.init;
    for (let index = 0; index < names.length; index++) {
      if (headers[names[index]] !== this.values[index]) return false;
    }
    return 'encrypted' in socket === this.encrypted;
  }

  /** An entry that is read again from a store is a new object with its id. */
  isFrom(entry: Entry | undefined): boolean {
    const own = this.init.entry;
    return entry === own || (own.id !== '' && entry?.id === own.id);
  }

  send(request: IncomingMessage, response: ServerResponse): void {
    const {head} = this;
    const {status, body, entry} = this.init;
    head.age = String(ageOf(entry.createdAt));
    const condition = request.headers['if-none-match'];
    if (
      condition !== undefined &&
      status < 300 &&
      matchesEtag(condition, String(head.etag))
    ) {
      const unchanged = {...head};
      delete unchanged['content-type'];
      delete unchanged['content-length'];
      response.writeHead(304, unchanged).end();
      return;
    }
    const coding = this.codingFor(request.headers['accept-encoding'] as string);
    const coded = coding ? body.in(coding) : body.bytes;
    if (coded instanceof Promise) {
      coded
        .then(() => this.send(request, response))
        .catch(error => response.destroy(error));
    } else if (coded === body.bytes) {
      response.writeHead(status, head).end(coded);
    } else {
      response
        .writeHead(status, {
          ...head,
          'content-encoding': coding,
          'content-length': coded.length,
        })
        .end(coded);
    }
  }

  private codingFor(accepted: string | undefined): Coding | undefined {
    if (!this.compressible || accepted === undefined) return undefined;
    // Nearly all browsers send the same text.
    if (accepted !== this.lastAccepted) {
      this.lastAccepted = accepted;
      this.lastCoding = chooseCoding(accepted);
    }
    return this.lastCoding;
  }
}

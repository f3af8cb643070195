import {IncomingMessage, OutgoingHttpHeaders, ServerResponse} from 'node:http';
import {matchesEtag} from '../http/digest';
import {listOf} from '../http/header-watch';
import {HIT} from '../http/reply';
import {Entry} from '../service';
import {Body, chooseCoding, Coding, MIN_COMPRESSED_BYTES} from './compress';
import {MAX_INLINE_BYTES, Message} from './message';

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
  private readonly messages: Partial<
    Record<Coding | 'plain' | 'unchanged', Message>
  > = {};
  private lastAccepted?: string;
  private lastCoding?: Coding;

  constructor(
    readonly init: VariantInit,
    request: IncomingMessage,
  ) {
    const {names, headers, body, entry} = init;
    const {length} = body.bytes;
    this.values = names.map(name => request.headers[name]);
    this.encrypted = 'encrypted' in request.socket;
    this.compressible =
      length >= MIN_COMPRESSED_BYTES &&
      headers['content-encoding'] === undefined &&
      !listOf(headers['cache-control']).includes('no-transform');
    this.size =
      OVERHEAD_BYTES +
      entry.size +
      JSON.stringify(this.values).length +
      // As an object, and as the text of each coding's head.
      4 * JSON.stringify(headers).length +
      3 * Math.min(length, MAX_INLINE_BYTES) +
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
    const {status, headers, body} = this.init;
    const condition = request.headers['if-none-match'];
    if (
      condition !== undefined &&
      status < 300 &&
      matchesEtag(condition, String(headers.etag))
    ) {
      (this.messages.unchanged ??= this.messageOf(304)).send(response);
      return;
    }
    const wanted = this.codingFor(request.headers['accept-encoding'] as string);
    const coded = wanted ? body.in(wanted) : body.bytes;
    if (coded instanceof Promise) {
      coded
        .then(() => this.send(request, response))
        .catch(error => response.destroy(error));
      return;
    }
    const coding = coded === body.bytes ? undefined : wanted;
    (this.messages[coding ?? 'plain'] ??= this.messageOf(
      status,
      coded,
      coding,
    )).send(response);
  }

  private messageOf(status: number, body?: Buffer, coding?: Coding): Message {
    const headers: OutgoingHttpHeaders = {
      ...this.init.headers,
      'cache-status': HIT,
    };
    if (coding) headers['content-encoding'] = coding;
    if (!body) delete headers['content-type'];
    else if (status !== 204) headers['content-length'] = String(body.length);
    return new Message(status, headers, body, this.init.entry.createdAt);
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

import {PreparedResponse} from '@loopwire/core/http';
import {IncomingMessage, OutgoingHttpHeaders, ServerResponse} from 'node:http';
import {listOf} from '../http/header-changes';
import {HIT} from '../http/reply';
import {isNotModified} from '../http/stored-response';
import {CachedMethod} from '../method-cache';
import {Entry} from '../stores/memory/entry';
import {Body, chooseCoding, Coding, MIN_COMPRESSED_BYTES} from './compress';
import {Verdict} from './verdict';

const OVERHEAD_BYTES = 600;

type Form = Coding | 'plain' | 'notModified';

/** The response that the chain sent for one URL and one set of input values. */
export class Variant {
  /** It keeps only the entry's identity, so an evicted entry can be collected. */
  readonly entry: Pick<Entry, 'key' | 'id' | 'serial' | 'createdAt'>;
  /** An estimate in bytes, which grows with each coding that is asked for. */
  size: number;
  onGrowth?: () => void;
  private readonly compressible: boolean;
  private readonly prepared: {[form in Form]?: PreparedResponse} = {};
  private lastAccepted?: string;
  private lastCoding?: Coding;

  constructor(
    {key, id, serial, createdAt}: Entry,
    readonly status: number,
    readonly headers: OutgoingHttpHeaders,
    readonly body: Body,
    /** Is false where HEAD has a route of its own. */
    readonly servesHead: boolean,
    /** A public route has none, unless its middleware depends on a tag. */
    readonly verdict?: Verdict,
    /** Is given only if the method has `verify`. */
    readonly verifiedMethod?: CachedMethod,
  ) {
    this.entry = {key, id, serial, createdAt};
    this.compressible =
      body.bytes.length >= MIN_COMPRESSED_BYTES &&
      headers['content-encoding'] === undefined &&
      !listOf(headers['cache-control']).includes('no-transform');
    this.size =
      OVERHEAD_BYTES +
      body.bytes.length +
      JSON.stringify([headers, verdict?.tags]).length;
  }

  /** Whether it was made from this entry, or from a copy that was read from the store. */
  isFrom(entry: Entry | undefined): entry is Entry {
    const {id, serial} = this.entry;
    return entry?.serial === serial || (id !== '' && entry?.id === id);
  }

  /** Gives a promise if the body has to be compressed first. */
  send(
    request: IncomingMessage,
    response: ServerResponse,
  ): Promise<void> | void {
    const {status, headers, body} = this;
    if (isNotModified(request, status, headers.etag)) {
      return (this.prepared.notModified ??= this.prepare()).send(response);
    }
    const wanted = this.codingFor(request.headers['accept-encoding'] as string);
    const ready = this.prepared[wanted ?? 'plain'];
    if (ready) return ready.send(response);
    const coded = wanted ? body.in(wanted) : body.bytes;
    if (coded instanceof Promise) {
      return coded.then(() => this.send(request, response));
    }
    const coding = coded === body.bytes ? undefined : wanted;
    const form = coding ?? 'plain';
    this.prepared[form] ??= this.prepare(coded, coding);
    this.prepared[form]!.send(response);
  }

  /** Without a body, it prepares the 304. */
  private prepare(body?: Buffer, coding?: Coding): PreparedResponse {
    const status = body ? this.status : 304;
    const {createdAt} = this.entry;
    const headers: OutgoingHttpHeaders = {...this.headers, 'cache-status': HIT};
    if (coding) headers['content-encoding'] = coding;
    if (!body) delete headers['content-type'];
    else if (status !== 204) headers['content-length'] = String(body.length);
    const prepared = new PreparedResponse(status, headers, body, createdAt);
    this.size += prepared.size + (coding ? body!.length : 0);
    this.onGrowth?.();
    return prepared;
  }

  private codingFor(accepted: string | undefined): Coding | undefined {
    if (!this.compressible || accepted === undefined) return undefined;
    // Remember the last choice, since nearly all browsers send the same text.
    if (accepted !== this.lastAccepted) {
      this.lastAccepted = accepted;
      this.lastCoding = chooseCoding(accepted);
    }
    return this.lastCoding;
  }
}

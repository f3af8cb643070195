import {
  createCipheriv,
  createDecipheriv,
  createHash,
  randomBytes,
} from 'node:crypto';
import {Readable} from 'node:stream';
import {answerFrom} from '../cache/answers';
import {discard} from '../cache/body-buffers';
import {HttpCacheInternals} from '../cache/internals';
import {keyOf} from '../cache/keys';
import {OriginRequest, TimedResponse} from '../cache/origin-request';
import {KeyedRequest, Save} from '../cache/response-store';
import {Answer, CacheRequest} from '../cache/types';
import {
  digest,
  digestCredentials,
  digestFields,
  isSecretName,
} from '../policy/credentials';
import {field, HeaderFields, without} from '../policy/fields';
import {isRead, StoredResponse} from '../policy/messages';
import {isEventStream, toStored} from '../policy/storable';
import {unconditional} from '../policy/validation';
import {selectingNames} from '../policy/vary';
import {OriginPool} from './origin-pool';
import {Route} from './router';

// To replay a PUT or a DELETE would report a change that never happened.
const RECORDED = new Set(['GET', 'HEAD', 'POST', 'OPTIONS']);
const NEVER_FRESH = {
  lifetime: 0,
  assumed: false,
  takesTtl: false,
  strict: true,
  staleWhileRevalidate: 0,
  staleIfError: 0,
};
const CIPHER = 'aes-256-gcm';
const IV_BYTES = 12;
const TAG_BYTES = 16;

/**
 * One request in fallback mode. It always asks the origin, records a valid
 * response before that is sent, and replays the record if the origin fails. A
 * record holds no request header, query or request body, and no response header
 * that is named like a credential.
 */
export class FallbackRequest extends OriginRequest {
  private readonly keyed: KeyedRequest;
  /** A hash of the request, which encrypts the record. The key is its hash. */
  private readonly secret: string;
  private readonly isPrivate: boolean;

  constructor(
    internals: HttpCacheInternals,
    request: CacheRequest,
    route: Route,
    /** The request's body. It is a stream only if it was too large to hold. */
    private readonly upload: Buffer | Readable | undefined,
    private readonly originPool: OriginPool,
  ) {
    super(internals, request);
    const {scope, ignoreHeaders} = internals.settings;
    const {method, headers} = request;
    const body = Buffer.isBuffer(upload) ? upload : undefined;
    const credentials = digestCredentials(headers, ignoreHeaders);
    this.secret = digest(
      method === 'HEAD' ? 'GET' : method,
      `${route.keyPath}\n${route.keyHashes}`,
      credentials,
      digestFields(headers, name => name.startsWith('access-control-request-')),
      body ? withoutBoundary(body, headers) : '',
    );
    const [path] = route.keyPath.split('?', 1);
    this.keyed = {key: keyOf(scope, path, digest(this.secret)), headers};
    this.isPrivate =
      credentials !== '' || body !== undefined || route.path.includes('?');
  }

  async run(): Promise<Answer> {
    const {store, report} = this.internals;
    const {method, headers, bypass, signal} = this.request;
    if (
      !RECORDED.has(method) ||
      bypass === true ||
      this.upload instanceof Readable
    ) {
      return {...(await this.send()), cacheStatus: {fwd: 'bypass'}};
    }
    // Save under the variant's own key, or another variant could invalidate it.
    const {entryKey} = await store.find(this.keyed);
    const save = await store.prepareSave(this.keyed, [], entryKey);
    let response: TimedResponse;
    let body: Buffer | Readable;
    try {
      // Drop the client's conditions, because a 304 would leave nothing to record.
      response = await this.send(
        method === 'GET' ? unconditional(headers) : headers,
      );
      body = await this.collect(response);
    } catch (error) {
      const answer = !signal?.aborted && (await this.replay());
      if (!answer) throw error;
      report(error);
      return answer;
    }
    const failed =
      response.status >= 500 ||
      (Buffer.isBuffer(body) && !(await this.record(response, body, save)));
    const answer = failed && (await this.replay(response.status));
    if (!answer) return {...response, body, cacheStatus: {fwd: 'request'}};
    discard(body);
    return answer;
  }

  /** Reads the whole body before any is sent, so that a break is a failure too. */
  private async collect(response: TimedResponse): Promise<Buffer | Readable> {
    const {status, headers, body} = response;
    const {method, signal} = this.request;
    const isPartial = method === 'HEAD' || status === 206 || status === 304;
    if (status >= 500 || isPartial || isEventStream(headers)) return body;
    const onClientLeft = (): void => discard(body);
    signal?.addEventListener('abort', onClientLeft);
    try {
      return await this.internals.buffers.collect(response);
    } catch (error) {
      throw this.originPool.wrapError(error);
    } finally {
      signal?.removeEventListener('abort', onClientLeft);
    }
  }

  /** Gives false if the response counts as a failure. */
  private async record(
    response: TimedResponse,
    body: Buffer,
    save: Save,
  ): Promise<boolean> {
    const {settings, counts, report} = this.internals;
    const {accepts} = this.request;
    const headers = without(response.headers, isCredential);
    const freshness = {...NEVER_FRESH, bornAt: response.timing.receivedAt};
    const stored = toStored(response, {freshness, headers}, body);
    try {
      if (accepts && !(await accepts(stored))) return false;
    } catch (error) {
      report(error);
      return false;
    }
    // A 4xx shows that the origin works, so it is passed on, but not recorded.
    if (!accepts && response.status >= 400) return true;
    const vary = selectingNames(headers, settings.ignoreHeaders);
    const record = this.isPrivate ? encrypt(stored, this.secret) : stored;
    if (await save(record, vary).catch(report)) counts.stored++;
    return true;
  }

  private async replay(fwdStatus?: number): Promise<Answer | undefined> {
    const {request, internals} = this;
    const {stored: record} = await internals.store.find(this.keyed);
    if (!record) return undefined;
    // Only an encrypted record has no headers. `isPrivate` cannot tell, because
    // the recorded request may have differed in an ignored parameter.
    const isEncrypted = Object.keys(record.headers).length === 0;
    const stored = isEncrypted ? decrypt(record, this.secret) : record;
    internals.counts.fallbacks++;
    // Conditions and ranges apply only to a GET or HEAD.
    const head = isRead(request.method) ? request : {...request, headers: {}};
    return answerFrom(stored, head, {
      fwd: 'stale',
      fwdStatus,
      detail: 'fallback',
    });
  }
}

// CORS headers are recorded and replayed, even `Allow-Credentials`.
function isCredential(name: string): boolean {
  return isSecretName(name) && !name.startsWith('access-control-');
}

// A browser picks a new boundary each time that it sends the same form.
function withoutBoundary(body: Buffer, headers: HeaderFields): Buffer | string {
  const type = field(headers, 'content-type') ?? '';
  const boundary = /^multipart\/.*;\s*boundary="?([^";]+)/i.exec(type)?.[1];
  if (!boundary) return body;
  return JSON.stringify(body.toString('latin1').split(`--${boundary}`));
}

function cipherKey(secret: string): Buffer {
  return createHash('sha256').update(`seal:${secret}`).digest();
}

/**
 * Encrypts a response's headers and body, which may hold a token. The secret comes
 * from the request, so only someone who could send that can read the record.
 */
function encrypt(response: StoredResponse, secret: string): StoredResponse {
  const iv = randomBytes(IV_BYTES);
  const cipher = createCipheriv(CIPHER, cipherKey(secret), iv);
  const body = Buffer.concat([
    iv,
    cipher.update(`${JSON.stringify(response.headers)}\n`),
    cipher.update(response.body),
    cipher.final(),
    cipher.getAuthTag(),
  ]);
  return {...response, headers: {}, body};
}

/** Throws if the record has been damaged. */
function decrypt(record: StoredResponse, secret: string): StoredResponse {
  const {body} = record;
  const iv = body.subarray(0, IV_BYTES);
  const cipher = createDecipheriv(CIPHER, cipherKey(secret), iv);
  cipher.setAuthTag(body.subarray(-TAG_BYTES));
  const plain = Buffer.concat([
    cipher.update(body.subarray(IV_BYTES, -TAG_BYTES)),
    cipher.final(),
  ]);
  const end = plain.indexOf('\n');
  const headers = JSON.parse(plain.toString('utf8', 0, end));
  return {...record, headers, body: plain.subarray(end + 1)};
}

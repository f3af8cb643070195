import * as crypto from 'node:crypto';
import {Readable} from 'node:stream';
import {discard} from '../cache/body-buffers';
import {keyOf, selectingNames} from '../cache/keys';
import {RequestHandler, TimedResponse} from '../cache/request-handler';
import {KeyedRequest, Save} from '../cache/response-store';
import {Answer, CacheRequest, isRead, StoredResponse} from '../messages';
import {
  digest,
  digestCredentials,
  digestFields,
  isSecretName,
} from '../policy/credentials';
import {field, HeaderFields, without} from '../policy/fields';
import {isEventStream, withBody} from '../policy/storable';
import {answerFrom, unconditional} from '../policy/validation';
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

export interface ProxyRequest extends CacheRequest {
  route: Route;
  body?: Buffer | Readable;
  originPool: OriginPool;
}

/**
 * Handles a request in fallback mode. It always asks the origin, records a valid
 * response before that is sent, and replays the record if the origin fails. A
 * record holds no request header, query or request body, and no response header
 * that is named like a credential.
 */
export class FallbackHandler extends RequestHandler<ProxyRequest> {
  private keyed: KeyedRequest;
  /** A hash of the request. It encrypts the record; the store's key hashes it again. */
  private secret: string;
  private mustEncrypt: boolean;

  async run(): Promise<Answer> {
    const {request} = this;
    const {store, buffers, report} = this.cache;
    const {method, headers, bypass = false, signal} = request;
    // The body is part of a record's key. It stays a stream only if it is too large.
    if (request.body instanceof Readable && !bypass) {
      request.body = await buffers.collect({headers, body: request.body});
    }
    if (!RECORDED.has(method) || bypass || request.body instanceof Readable) {
      return {...(await this.send()), cacheStatus: {fwd: 'bypass'}};
    }
    this.identify(request.body);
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

  private identify(body?: Buffer): void {
    const {scope, ignoreHeaders} = this.cache.settings;
    const {method, headers, route} = this.request;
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
    this.mustEncrypt =
      credentials !== '' || body !== undefined || route.path.includes('?');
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
      return await this.cache.buffers.collect(response);
    } catch (error) {
      throw this.request.originPool.wrapError(error);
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
    const {settings, counts, report} = this.cache;
    const {accepts} = this.request;
    const headers = without(response.headers, isCredential);
    const {status, statusText, timing} = response;
    const head = {status, statusText, headers, body, ...NEVER_FRESH};
    const stored = withBody({...head, bornAt: timing.receivedAt}, body);
    try {
      if (accepts && !(await accepts(stored))) return false;
    } catch (error) {
      report(error);
      return false;
    }
    // A 4xx shows that the origin works, so it is passed on, but not recorded.
    if (!accepts && status >= 400) return true;
    const vary = selectingNames(headers, settings.ignoreHeaders);
    const record = this.mustEncrypt ? encrypt(stored, this.secret) : stored;
    if (await save(record, vary).catch(report)) counts.stored++;
    return true;
  }

  private async replay(fwdStatus?: number): Promise<Answer | undefined> {
    const {request, cache} = this;
    const {stored: record} = await cache.store.find(this.keyed);
    if (!record) return undefined;
    // Only an encrypted record has no headers. `mustEncrypt` cannot tell, because
    // the recorded request may have differed in an ignored parameter.
    const isEncrypted = Object.keys(record.headers).length === 0;
    const stored = isEncrypted ? decrypt(record, this.secret) : record;
    cache.counts.fallbacks++;
    // Conditions and ranges apply only to a GET or HEAD.
    const head = isRead(request.method) ? request : {...request, headers: {}};
    const detail = 'fallback';
    return answerFrom(stored, head, {fwd: 'stale', fwdStatus, detail});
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
  return crypto.createHash('sha256').update(`seal:${secret}`).digest();
}

/**
 * Encrypts a response's headers and body, which may hold a token. The secret comes
 * from the request, so only someone who could send that can read the record.
 */
function encrypt(response: StoredResponse, secret: string): StoredResponse {
  const iv = crypto.randomBytes(IV_BYTES);
  const cipher = crypto.createCipheriv(CIPHER, cipherKey(secret), iv);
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
  const cipher = crypto.createDecipheriv(CIPHER, cipherKey(secret), iv);
  cipher.setAuthTag(body.subarray(-TAG_BYTES));
  const plain = Buffer.concat([
    cipher.update(body.subarray(IV_BYTES, -TAG_BYTES)),
    cipher.final(),
  ]);
  const end = plain.indexOf('\n');
  const headers = JSON.parse(plain.toString('utf8', 0, end));
  return {...record, headers, body: plain.subarray(end + 1)};
}

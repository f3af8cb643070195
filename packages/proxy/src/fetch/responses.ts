import {isBodiless} from '../cache/answers';
import {HeaderFields} from '../policy/fields';
import {ResponseHead} from '../policy/types';

/** What `fetch` sets on a response, and its constructor cannot. */
interface Traits {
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
 * Gives a response, and its clones, those traits. It may be of another class
 * than the global one, and have traits already, from another cached `fetch`.
 */
export function withTraits(response: Response, traits: Traits): Response {
  const {url, redirected, headers, status} = traits;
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
  define('clone', () => withTraits(clone.call(response), traits));
  return response;
}

export function createResponse(
  head: ResponseHead,
  body: Buffer | ReadableStream<Uint8Array> | null,
  traits: Traits,
): Response {
  // Servers send statuses, and reasons, that the constructor refuses.
  const status = Math.min(head.status, 599);
  const response = new Response(isBodiless(head) ? null : body, {
    status,
    statusText: /^[ -~]*$/.test(head.statusText) ? head.statusText : '',
    headers: pairsOf(head.headers),
  });
  return withTraits(
    response,
    status === head.status ? traits : {...traits, status: head.status},
  );
}

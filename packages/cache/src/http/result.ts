import {revive} from '../service/values/revive';
import {CachedCall} from './route-call';
import {StandIn} from './stand-in';
import {StoredResponse} from './stored-response';

/** A stored response as the method's result, for what runs around it. */
export interface Result {
  readonly value: unknown;
  /** Whether nothing has looked at it, so that the stored bytes still hold. */
  unread: boolean;
  /** Whether `value` is a stand-in that parses the body at its first use. */
  readonly lazy: boolean;
}

/**
 * Interceptors and middleware may read or change a result, but most never look
 * at it. So a route hands out parsed values until one reaches `send` unread,
 * and from then on stand-ins, until one of those is read.
 */
export function resultOf(
  {plan}: CachedCall,
  stored: StoredResponse,
  onParse: () => void,
): Result {
  const {kind, body} = stored;
  const plain = (value: unknown): Result => ({
    value,
    unread: false,
    lazy: false,
  });
  if (kind === 'none') return plain(undefined);
  if (kind === 'text') return plain(body.toString());
  if (kind === 'bytes') return plain(Buffer.from(body));
  const {model} = plan.cache;
  const composite = '[{'.includes(String.fromCharCode(body[0]));
  if (composite && !model && plan.resultUnread)
    return new StandIn(body, onParse);
  const value: unknown = JSON.parse(body.toString());
  // As from a `Date`. Boxed, it is sent as JSON again and not as plain text.
  if (typeof value === 'string') return plain(Object(value));
  if (!composite) return plain(value);
  if (!model) return watched(value as object);
  return plain(revive(value, model));
}

// Whatever reads a whole value, as `structuredClone` does, reads its first key.
function watched(value: object): Result {
  const [key] = Array.isArray(value) ? value.keys() : Object.keys(value);
  const result = {value, unread: key !== undefined, lazy: false};
  if (key === undefined) return result;
  let first: unknown = Reflect.get(value, key);
  const settle = (): unknown => {
    result.unread = false;
    Reflect.defineProperty(value, key, {value: first, writable: true});
    return first;
  };
  Object.defineProperty(value, key, {
    get: settle,
    set(replacement: unknown) {
      first = replacement;
      settle();
    },
  });
  return result;
}

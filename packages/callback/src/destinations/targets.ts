import {LoopwireError} from '@loopwire/core';
import {show} from '@loopwire/core/internal';
import {callbackError} from '../errors';

const MAX_URL_LENGTH = 8192;
// MQTT's limit.
const MAX_TOPIC_BYTES = 65_535;

export const OPENS_WITH_HTTP = /^https?:\/\//i;

export function invalidTarget(message: string): LoopwireError {
  return callbackError('INVALID_TARGET', message);
}

/** Parses and checks a URL. Errors do not quote it, since it may hold a secret. */
export function parseWebhookUrl(value: unknown): URL {
  const given = value instanceof URL ? value.href : value;
  if (typeof given === 'string' && given.length > MAX_URL_LENGTH) {
    throw invalidTarget(`The URL is over ${MAX_URL_LENGTH} characters long`);
  }
  const text = typeof given === 'string' ? given.trim() : '';
  if (!OPENS_WITH_HTTP.test(text)) {
    throw invalidTarget('The URL must open with http:// or https://');
  }
  // `new URL()` would silently drop tabs and line breaks.
  if (/\p{Cc}/u.test(text)) {
    throw invalidTarget('The URL holds a control character');
  }
  let url: URL;
  try {
    url = new URL(text);
  } catch {
    throw invalidTarget('The URL has no valid host and port');
  }
  if (url.username || url.password) {
    throw invalidTarget('The URL must not hold a user name or password');
  }
  return url;
}

/** The scheme, host and port of a URL in its normal form. */
export function originOf(href: string): string {
  const end = href.indexOf('/', 'https://'.length);
  return end < 0 ? href : href.slice(0, end);
}

export function checkTopic(topic: unknown): string {
  if (typeof topic !== 'string' || !/^[^+#\p{Cc}\p{Cs}]+$/u.test(topic)) {
    throw invalidTarget(
      `A topic is text without "+", "#" or control characters, not ${show(topic)}`,
    );
  }
  if (Buffer.byteLength(topic) > MAX_TOPIC_BYTES) {
    throw invalidTarget(`The topic is over ${MAX_TOPIC_BYTES} bytes long`);
  }
  return topic;
}

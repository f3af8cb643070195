// Beside the separator and wildcards: what MQTT brokers disconnect for, and an
// opening brace, which would make a filter's level a `{name}` wildcard.
const UNSAFE_IN_TOPIC = /^\{|[%/+#\p{Cc}\p{Noncharacter_Code_Point}]/gu;
const LONE_SURROGATE = /\p{Surrogate}/gu;

function wellFormed(text: string): string {
  return text.replace(LONE_SURROGATE, '\uFFFD');
}

/** Makes any text safe to stand as one level of a topic or filter. */
export function encodeTopicLevel(text: string): string {
  return wellFormed(text).replace(UNSAFE_IN_TOPIC, encodeURIComponent);
}

/** Undoes `encodeTopicLevel`. A `%` that opens no escape is left as it is. */
export function decodeTopicLevel(level: string): string {
  return level.replace(/(?:%[\da-f]{2})+/gi, run => {
    try {
      return decodeURIComponent(run);
    } catch {
      return run;
    }
  });
}

export function encodeUrlComponent(text: string): string {
  return encodeURIComponent(wellFormed(text));
}

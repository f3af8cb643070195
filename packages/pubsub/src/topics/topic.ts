import type {LoopwireError} from '@loopwire/core';
import {show} from '@loopwire/core/internal';
import {pubSubError} from '../errors';

const MAX_TOPIC_BYTES = 65_535;
// Mosquitto disconnects a client that goes past 200.
const MAX_LEVELS = 128;

// Short, printable ASCII without "#", "+" or "{" needs no closer look.
const PLAIN = /^[ -"$-*,-z|-~]{1,127}$/;
/** MQTT 5, 1.5.4: a broker may disconnect a client that sends these characters. */
export const UNPRINTABLE = /[\p{Cc}\p{Noncharacter_Code_Point}\p{Surrogate}]/u;

export function isPlaceholder(level: string): boolean {
  return level.startsWith('{') && level.endsWith('}');
}

export function invalidTopic(
  kind: 'topic' | 'filter',
  text: unknown,
  problem: string,
): LoopwireError {
  return pubSubError('INVALID_TOPIC', `The ${kind} ${show(text)} ${problem}`);
}

/** Applies the rules that topics and filters share. */
export function levelsOf(kind: 'topic' | 'filter', text: unknown): string[] {
  if (typeof text !== 'string') throw invalidTopic(kind, text, 'is not text');
  if (text === '') throw invalidTopic(kind, text, 'is empty');
  if (Buffer.byteLength(text) > MAX_TOPIC_BYTES) {
    throw invalidTopic(kind, text, `is longer than ${MAX_TOPIC_BYTES} bytes`);
  }
  if (UNPRINTABLE.test(text)) {
    throw invalidTopic(kind, text, 'has a control character or broken Unicode');
  }
  const levels = text.split('/');
  if (levels.length > MAX_LEVELS) {
    throw invalidTopic(kind, text, `has more than ${MAX_LEVELS} levels`);
  }
  if (levels[0] === '$share') {
    throw invalidTopic(kind, text, 'is reserved: use the "group" option');
  }
  return levels;
}

/** Throws unless a message can be published on `topic`. */
export function checkTopic(topic: unknown): asserts topic is string {
  if (typeof topic === 'string' && PLAIN.test(topic) && topic[0] !== '$') {
    return;
  }
  for (const level of levelsOf('topic', topic)) {
    if (/[+#]/.test(level) || isPlaceholder(level)) {
      const advice = 'pass values through encodeTopicLevel()';
      throw invalidTopic('topic', topic, `has a wildcard: ${advice}`);
    }
  }
}

import {decodeTopicLevel} from '@loopwire/core';
import {show} from '@loopwire/core/internal';
import {pubSubError} from './errors';

/**
 * Reads a topic of key/value levels: `uid/7/action/create` gives
 * `{uid: '7', action: 'create'}`. Levels are percent-decoded, and a `/` may
 * open or close the topic.
 */
export function parseKeyValueTopic(topic: string): Record<string, string> {
  const refuse = (problem: string): Error => {
    const message = `${show(topic)} is not a key/value topic: ${problem}`;
    return pubSubError('INVALID_TOPIC', message);
  };
  if (typeof topic !== 'string') throw refuse('it is not text');
  const levels = topic.replace(/^\//, '').split('/').map(decodeTopicLevel);
  if (levels.length % 2 === 1 && levels.at(-1) === '') levels.pop();
  const pairs = new Map<string, string>();
  for (let at = 0; at < levels.length; at += 2) {
    const key = levels[at];
    if (key === '') throw refuse('a key is empty');
    if (pairs.has(key)) throw refuse(`the key ${show(key)} is there twice`);
    if (at + 1 === levels.length) throw refuse(`${show(key)} has no value`);
    pairs.set(key, levels[at + 1]);
  }
  return Object.fromEntries(pairs);
}

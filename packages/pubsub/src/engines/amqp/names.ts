// The names and settings of the queues that the engine makes.
import {encodeTopicLevel} from '@loopwire/core';
import {createHash, randomUUID} from 'node:crypto';
import type {GroupAddress} from '../types';
import {MAX_KEY_BYTES} from './packets';

/** A classic queue gives returned messages their places back, and counts no deliveries. */
export const CLASSIC = {arguments: {'x-queue-type': 'classic'}};
/** The broker deletes such a queue once nobody has used it for a week. */
export const EXPIRING = {...CLASSIC, expires: 7 * 24 * 60 * 60 * 1000};

function shorten(name: string): string {
  return [...name].slice(0, 50).join('');
}

function hashOf(name: string): string {
  return createHash('sha256').update(name).digest('hex').slice(0, 32);
}

export class QueueNames {
  /** Begins every name but that of a group's own queue. */
  readonly prefix: string;

  constructor(private readonly namespace: string) {
    this.prefix = `${shorten(namespace)}/`;
  }

  /** The queue that holds a group's backlog. */
  backlogOf({group, filter, queue}: GroupAddress): string {
    if (queue) return queue;
    const name = `${this.namespace}/${encodeTopicLevel(group)}/${filter}`;
    if (Buffer.byteLength(name) <= MAX_KEY_BYTES) return name;
    return `${shorten(name)}/${hashOf(name)}`;
  }

  /** A queue that goes with a group's backlog. */
  helperOf(group: GroupAddress, purpose: 'dead' | 'members' | 'lock'): string {
    return `${this.prefix}${purpose}/${hashOf(this.backlogOf(group))}`;
  }

  /** A new name, for a queue that ends with its connection. */
  temporary(): string {
    return this.prefix + randomUUID();
  }
}

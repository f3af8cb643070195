// What the engines share to keep one key's messages in order.
import {decodeTopicLevel} from '@loopwire/core';
import {show} from '@loopwire/core/internal';
import {pubSubError} from '../errors';
import type {GroupAddress} from './types';

/** Gives a topic's key. `orderBy` holds the indexes of the levels that make it. */
export function orderKeyOf(topic: string, orderBy: number[]): string {
  const levels = topic.split('/');
  return orderBy.map(index => decodeTopicLevel(levels[index] ?? '')).join('/');
}

export function disagreementError({group, filter}: GroupAddress): Error {
  const message = `The members of the group ${show(group)} on ${show(filter)} differ in "orderBy". Nothing is lost, but the order is not assured until they agree`;
  return pubSubError('MEMBERS_DISAGREE', message);
}

/**
 * The time during which a broker gives a member's packets to nobody else. A
 * member that was frozen or cut off for longer must not go on with what it held:
 * another may already have handled those packets, and later ones of their keys.
 */
export class MemberLease {
  private term = {endsAt: 0};

  constructor(private readonly millis: number) {}

  get isValid(): boolean {
    return performance.now() < this.term.endsAt;
  }

  /** Call it when the broker has answered a request that was sent at `sentAt`. */
  renew(sentAt: number): void {
    if (!this.isValid) this.term = {endsAt: 0};
    this.term.endsAt = sentAt + this.millis;
  }

  end(): void {
    this.term.endsAt = 0;
  }

  /** Gives a function that says whether the lease has lasted from now, unbroken. */
  watch(): () => boolean {
    const {term} = this;
    return () => performance.now() < term.endsAt;
  }
}

import {createHash} from 'node:crypto';
import {ignore} from '../../errors';
import type {Packet} from '../types';
import type {Sender} from './sender';
import type {Subscriptions} from './subscriptions';

const TOPIC_HEADER = 'loopwire-topic';

/**
 * A broker drops what it had set aside for a member that disconnects. So one
 * that leaves asks whether another is there, and publishes its backlog on a
 * topic that only the group's members take.
 */
export class HandOver {
  /** Carries `leaving <topic>`, and the answer `here <topic>`. */
  readonly callTopic: string;
  /** The members in this process, each with its group's topic. */
  private readonly present = new Map<object, string>();
  private readonly asking = new Map<() => void, string>();
  private listening?: Promise<void>;

  constructor(
    replyPrefix: string,
    private readonly subscriptions: Subscriptions,
    private readonly sender: Sender,
  ) {
    this.callTopic = `${replyPrefix}groups`;
  }

  topicFor(share: string): string {
    const hash = createHash('sha256').update(share).digest('hex');
    return `${this.callTopic}/${hash.slice(0, 32)}`;
  }

  /** Answers for a member, until `withdraw`. */
  async offer(member: object, topic: string): Promise<void> {
    const {subscriptions, callTopic, hear} = this;
    await (this.listening ??= subscriptions.add(callTopic, undefined, hear));
    this.present.set(member, topic);
  }

  withdraw(member: object): void {
    this.present.delete(member);
  }

  /** Calls `found` if another member answers. Gives a function to give up by. */
  ask(topic: string, found: () => void): () => void {
    this.asking.set(found, topic);
    this.call('leaving', topic);
    return () => this.asking.delete(found);
  }

  /** Gives whether the broker has taken it for somebody. */
  pass(topic: string, packet: Packet): Promise<boolean> {
    const headers = {...packet.headers, [TOPIC_HEADER]: packet.topic};
    return this.sender.send(topic, {...packet, headers}, {}).catch(() => false);
  }

  readonly hear = ({body}: Packet): void => {
    const [word, topic] = body.toString().split(' ');
    if (word === 'leaving') {
      if ([...this.present.values()].includes(topic)) this.call('here', topic);
    } else if (word === 'here') {
      for (const [found, asked] of this.asking) if (asked === topic) found();
    }
  };

  private call(word: string, about: string): void {
    const topic = this.callTopic;
    this.sender
      .send(topic, {topic, body: `${word} ${about}`}, {})
      .catch(ignore);
  }
}

/** Gives a packet that was handed over its own topic again. */
export function unwrap(packet: Packet): Packet {
  const {[TOPIC_HEADER]: topic = packet.topic, ...headers} =
    packet.headers ?? {};
  return {...packet, topic, headers};
}

import {Deferred, waitAtMost} from '@loopwire/core/async';
import {createHash} from 'node:crypto';
import {ignore} from '../../errors';
import type {LocalGroup} from '../local-group';
import type {Packet} from '../types';
import type {Sender} from './sender';
import type {Subscriptions} from './subscriptions';

const TOPIC_HEADER = 'loopwire-topic';
const BATCH = 100;
const ANSWER_MS = 2000;

/**
 * The protocol by which a group member passes its backlog on. A broker drops what
 * it had assigned to a member that disconnects. So one that leaves asks whether
 * another is there, and republishes its backlog on a topic for the group alone.
 */
export class HandOver {
  /** Carries the question `leaving <topic>`, and the answer `here <topic>`. */
  readonly controlTopic: string;
  /** The members in this process, each with its group's topic. */
  private readonly present = new Map<object, string>();
  private readonly asking = new Map<() => void, string>();
  private listening?: Promise<void>;

  constructor(
    replyPrefix: string,
    private readonly subscriptions: Subscriptions,
    private readonly sender: Sender,
  ) {
    this.controlTopic = `${replyPrefix}groups`;
  }

  topicFor(share: string): string {
    const hash = createHash('sha256').update(share).digest('hex');
    return `${this.controlTopic}/${hash.slice(0, 32)}`;
  }

  /** Answers `here` on behalf of a member, until `withdraw`. */
  async offer(member: object, topic: string): Promise<void> {
    const {subscriptions, controlTopic, hear} = this;
    await (this.listening ??= subscriptions.add(controlTopic, undefined, hear));
    this.present.set(member, topic);
  }

  withdraw(member: object): void {
    this.present.delete(member);
  }

  /** Calls `found` if another member answers. The result stops listening. */
  ask(topic: string, found: () => void): () => void {
    this.asking.set(found, topic);
    this.announce('leaving', topic);
    return () => this.asking.delete(found);
  }

  /** Republishes a packet, and gives whether the broker had a member for it. */
  pass(topic: string, packet: Packet): Promise<boolean> {
    const headers = {...packet.headers, [TOPIC_HEADER]: packet.topic};
    return this.sender.send(topic, {...packet, headers}, {}).catch(() => false);
  }

  readonly hear = ({body}: Packet): void => {
    const [word, topic] = body.toString().split(' ');
    if (word === 'leaving') {
      if ([...this.present.values()].includes(topic))
        this.announce('here', topic);
    } else if (word === 'here') {
      for (const [found, asked] of this.asking) if (asked === topic) found();
    }
  };

  private announce(word: string, about: string): void {
    const topic = this.controlTopic;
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

/** One leaving member's use of `HandOver`, which empties its backlog. */
export class Departure {
  /** Resolves when another member answers, or the departure is abandoned. */
  private readonly answer = new Deferred();
  private readonly abandoned = new Deferred();
  /** Packets that have left the backlog, and that the broker has yet to accept. */
  private readonly inTransit = new Set<Packet>();
  private state: 'new' | 'asking' | 'answered' | 'over' = 'new';
  private stopAsking?: () => void;
  private passing?: Promise<void>;

  constructor(
    private readonly handOver: HandOver,
    private readonly topic: string,
    private readonly group: LocalGroup,
  ) {}

  /** Asks for another member, or passes on what waits if one has answered. */
  proceed(): void {
    if (this.state === 'new') {
      this.state = 'asking';
      this.stopAsking = this.handOver.ask(this.topic, () => {
        this.state = 'answered';
        this.proceed();
        this.answer.resolve();
      });
    } else if (this.state === 'answered' && this.group.undelivered > 0) {
      this.passing ??= this.pass();
    }
  }

  /** Resolves when all that can be passed on has been. */
  async complete(): Promise<void> {
    if (this.group.undelivered > 0) {
      this.proceed();
      await waitAtMost(this.answer.promise, ANSWER_MS);
    }
    await Promise.race([this.passing, this.abandoned.promise]);
  }

  /** Ends the departure, and gives how many messages nobody has taken. */
  abandon(): number {
    const left = this.group.take(Infinity).length + this.inTransit.size;
    this.state = 'over';
    this.stopAsking?.();
    this.inTransit.clear();
    this.answer.resolve();
    this.abandoned.resolve();
    return left;
  }

  private async pass(): Promise<void> {
    const {group, handOver, inTransit, topic} = this;
    const pass = async (packet: Packet): Promise<void> => {
      inTransit.add(packet);
      if (await handOver.pass(topic, packet)) inTransit.delete(packet);
    };
    while (group.undelivered > 0)
      await Promise.all(group.take(BATCH).map(pass));
    this.passing = undefined;
    if (inTransit.size === 0) return;
    // The other member has left as well, so put these back in our own backlog.
    this.state = 'asking';
    const refused = [...inTransit];
    inTransit.clear();
    for (const packet of refused) group.push(packet);
  }
}

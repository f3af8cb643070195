// What an operator asks of the brokers: how groups stand, and their dead letters.
import {ErrorCodes, LoopwireError} from '@loopwire/core';
import {readOptions, show} from '@loopwire/core/internal';
import type {
  GroupAddress,
  GroupInspector,
  GroupState,
  KeptLetter,
  Packet,
} from '../engines/types';
import {pubSubError} from '../errors';
import {payloadOf} from '../payloads/packets';
import type {BrokerConnection} from './connections/broker-connection';
import {DEAD_LETTER_RULES} from './options';
import type {KeptFailure} from './publishing/dead-letters';
import {visibleHeadersOf, visibleIdOf} from './publishing/held-messages';
import type {DeadLetter, DeadLetterQuery, GroupStatus} from './types';

const DEFAULT_LIMIT = 100;
const NO_FIGURES = {members: 0, waiting: 0, oldestSeconds: 0, deadLetters: 0};

type GroupOnBroker = GroupState & {broker: BrokerConnection};

/** Asks the brokers of one service, and joins their answers. */
export class Inspection {
  constructor(private readonly brokers: BrokerConnection[]) {}

  /** A filter whose topics go to several engines has a group on each. They add up. */
  async groups(): Promise<GroupStatus[]> {
    const all: GroupStatus[] = [];
    for (const each of await this.groupsOnBrokers('groups()')) {
      const {group, filter} = each;
      const isNew = all.length === 0 || compare(all.at(-1)!, each) !== 0;
      if (isNew) all.push({group, filter, ...NO_FIGURES});
      const sum = all.at(-1)!;
      sum.members = Math.max(sum.members, each.members);
      sum.oldestSeconds = Math.max(sum.oldestSeconds, each.oldestSeconds);
      sum.waiting += each.waiting;
      sum.deadLetters += each.deadLetters;
      if (each.partial) sum.partial = true;
    }
    return all;
  }

  async deadLetters(query?: DeadLetterQuery): Promise<DeadLetter[]> {
    const read = readOptions('deadLetters', query, DEAD_LETTER_RULES);
    const {group, limit = DEFAULT_LIMIT} = read;
    let skip = read.offset ?? 0;
    const found: DeadLetter[] = [];
    for (const each of await this.groupsOnBrokers('deadLetters()')) {
      if (group !== undefined && each.group !== group) continue;
      const mayHaveMore = skip < each.deadLetters || each.partial;
      if (mayHaveMore && found.length < limit) {
        const letters = await ask(each.broker, 'deadLetters()', inspector =>
          inspector.list(each, skip, limit - found.length),
        );
        found.push(...letters.map(letter => toDeadLetter(each, letter)));
      }
      skip = Math.max(skip - each.deadLetters, 0);
    }
    return found;
  }

  async remove(how: 'redeliver' | 'discard', id: unknown): Promise<void> {
    const brokers = this.brokersFor(`${how}()`);
    const [address, letterId] = parseId(id) ?? [];
    for (const broker of address ? brokers : []) {
      const wasThere = await ask(broker, `${how}()`, inspector =>
        inspector.remove(address!, letterId!, how === 'redeliver'),
      );
      if (wasThere) return;
    }
    const message = `No dead letter has the id ${show(id)}: take one from deadLetters()`;
    throw pubSubError('UNKNOWN_DEAD_LETTER', message);
  }

  private async groupsOnBrokers(use: string): Promise<GroupOnBroker[]> {
    const lists = this.brokersFor(use).map(async broker => {
      const groups = await ask(broker, use, inspector => inspector.groups());
      return groups.map(each => ({...each, broker}));
    });
    return (await Promise.all(lists)).flat().sort(compare);
  }

  /** Leaves out the engines that cannot be inspected, unless that is all of them. */
  private brokersFor(use: string): BrokerConnection[] {
    const able = this.brokers.filter(it => it.engine.capabilities.inspection);
    if (able.length > 0) return able;
    throw lacksInspection(this.brokers[0], use);
  }
}

function lacksInspection({engine}: BrokerConnection, use: string): Error {
  const message = `${use} needs the capability "inspection", which the ${engine.name} engine lacks`;
  return new LoopwireError(ErrorCodes.UNSUPPORTED, message);
}

/** A broker that takes no messages can still be asked. That is when it matters most. */
function ask<T>(
  broker: BrokerConnection,
  use: string,
  question: (inspector: GroupInspector) => Promise<T>,
): Promise<T> {
  return broker.send(
    use,
    ({inspector}) =>
      inspector
        ? question(inspector)
        : Promise.reject(lacksInspection(broker, use)),
    false,
  );
}

function compare(a: GroupAddress, b: GroupAddress): number {
  const [first, second] = [a, b].map(it => `${it.group}\n${it.filter}`);
  return first < second ? -1 : Number(first > second);
}

/** The id holds the group's address, so that finding the letter takes no search. */
function idOf({group, filter, queue}: GroupAddress, letterId: string): string {
  const address = [group, filter, ...(queue ? [queue] : [])].join('\n');
  return `${letterId}-${Buffer.from(address).toString('base64url')}`;
}

function parseId(id: unknown): [GroupAddress, letterId: string] | undefined {
  const text = typeof id === 'string' ? id.trim() : '';
  const [, letterId, encoded = ''] = /^(\w+)-([\w-]+)$/.exec(text) ?? [];
  const address = Buffer.from(encoded, 'base64url').toString();
  const [group, filter, queue] = address.split('\n');
  return group && filter ? [{group, filter, queue}, letterId] : undefined;
}

function toDeadLetter(address: GroupAddress, letter: KeptLetter): DeadLetter {
  const {packet} = letter;
  const {error, attempts, at, params}: KeptFailure = JSON.parse(letter.failure);
  return {
    id: idOf(address, letter.id),
    group: address.group,
    filter: address.filter,
    message: {
      id: visibleIdOf(packet),
      topic: packet.topic,
      params,
      headers: visibleHeadersOf(packet),
      time: new Date(packet.time!),
      payload: payloadOrBytes(packet),
    },
    error,
    attempts,
    failedAt: new Date(at),
  };
}

function payloadOrBytes(packet: Packet): unknown {
  try {
    return payloadOf(packet);
  } catch {
    return Buffer.from(packet.body);
  }
}

import {decodeTopicLevel} from '@loopwire/core';
import {show} from '@loopwire/core/internal';
import {groupGoneError, pubSubError} from '../../errors';
import {decodeLetter, encodeLetter} from '../kept-letters';
import type {
  EngineHost,
  GroupAddress,
  GroupInspector,
  GroupState,
  KeptLetter,
} from '../types';
import {fieldsOf, millisOf} from './entries';
import {groupNameOf} from './member';
import type {Stream} from './stream';

/** Reads a namespace's groups from Redis, and keeps their dead letters there. */
export class RedisInspector implements GroupInspector {
  constructor(
    private readonly stream: Stream,
    private readonly host: EngineHost,
    private readonly claimAfter: number,
    /** Turns a command's error into the one for the service. */
    private readonly fail: (error: Error) => never,
  ) {}

  async groups(): Promise<GroupState[]> {
    const {client, key, clock} = this.stream;
    const rows = await client
      .loopwireGroups(key, [this.claimAfter])
      .catch(this.fail);
    return rows.map(([name, members, waiting, oldest, deadLetters]) => {
      const slash = name.indexOf('/');
      const age = oldest ? Math.round(clock.now() - millisOf(oldest)) : 0;
      return {
        group: decodeTopicLevel(name.slice(0, slash)),
        filter: name.slice(slash + 1),
        members,
        waiting,
        oldestSeconds: Math.max(age, 0) / 1000,
        deadLetters,
      };
    });
  }

  async keep(
    group: GroupAddress,
    letter: KeptLetter,
    max: number,
  ): Promise<void> {
    const {client, key} = this.stream;
    const args = [groupNameOf(group), max, letter.id, encodeLetter(letter)];
    const dropped = await client.loopwireKeepLetter(key, args).catch(this.fail);
    if (dropped === 0) return;
    const message = `Redis is full, so the group ${show(group.group)} loses its oldest dead letters`;
    this.host.report(pubSubError('MESSAGES_LOST', message));
  }

  async list(
    group: GroupAddress,
    offset: number,
    limit: number,
  ): Promise<KeptLetter[]> {
    const {client, key} = this.stream;
    const args = [groupNameOf(group), offset, offset + limit - 1];
    const rows = await client
      .loopwireListLettersBuffer(key, args)
      .catch(this.fail);
    return rows.map(([id, bytes]) => decodeLetter(id.toString(), bytes));
  }

  async remove(
    group: GroupAddress,
    id: string,
    redeliver: boolean,
  ): Promise<boolean> {
    const {client, key, prefix} = this.stream;
    const name = groupNameOf(group);
    const bytes = await client
      .hgetBuffer(`${prefix}letters:${name}`, id)
      .catch(this.fail);
    if (!bytes) return false;
    const fields = redeliver ? fieldsOf(decodeLetter(id, bytes).packet) : [];
    const outcome = await client
      .loopwireRemoveLetter(key, [name, id, ...fields])
      .catch(this.fail);
    if (outcome === 'no group') throw groupGoneError(group.group);
    return outcome === 'removed';
  }
}

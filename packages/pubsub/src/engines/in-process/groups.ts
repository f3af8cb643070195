import {groupGoneError} from '../../errors';
import {plainPacket} from '../../payloads/packets';
import {parseFilter} from '../../topics/filter';
import {FilterTrie} from '../../topics/trie';
import {LocalGroup} from '../local-group';
import {disagreementError} from '../ordering';
import type {
  Consumer,
  GroupAddress,
  GroupInspector,
  GroupListener,
  GroupSpec,
  GroupState,
  KeptLetter,
  Packet,
} from '../types';

/** The groups of one filter that have members, by name. */
type Backlogs = Map<string, LocalGroup>;

/** A group lasts while it has a member or a dead letter. */
interface Group extends GroupAddress {
  /** The members, in the order that they joined. */
  members: Set<GroupSpec>;
  deadLetters: Map<string, KeptLetter>;
}

function checkRoom(backlogs: Backlogs): void {
  for (const {overflow} of backlogs.values()) if (overflow) throw overflow;
}

function pushToAll(backlogs: Backlogs, packet: Packet): void {
  for (const backlog of backlogs.values()) backlog.push(packet);
}

function nameOf({group, filter}: GroupAddress): string {
  return `${group}\n${filter}`;
}

/** The groups of the in-process engine, with their backlogs and dead letters. */
export class InProcessGroups implements GroupInspector {
  private readonly backlogs = new FilterTrie<Backlogs>();
  private readonly all = new Map<string, Group>();

  wants(topic: string): boolean {
    return this.backlogs.matches(topic);
  }

  /** Throws if a group that takes this topic is full. */
  checkRoom(topic: string): void {
    this.backlogs.match(topic, checkRoom, undefined);
  }

  push(packet: Packet): void {
    this.backlogs.match(packet.topic, pushToAll, packet);
  }

  /** Gives a packet only to the groups whose filter is its very topic. */
  pushToExact(packet: Packet): void {
    const backlogs = this.backlogs.get(packet.topic);
    if (!backlogs) return;
    checkRoom(backlogs);
    pushToAll(backlogs, packet);
  }

  join(
    spec: GroupSpec,
    listener: GroupListener,
    report: (error: unknown) => void,
  ): Required<Consumer> {
    const filter = parseFilter(spec.filter);
    const backlogs: Backlogs = this.backlogs.get(spec.filter) ?? new Map();
    const backlog =
      backlogs.get(spec.group) ?? new LocalGroup(spec.group, report);
    this.backlogs.set(filter, backlogs.set(spec.group, backlog));
    const group = this.groupAt(spec);
    const {members} = group;
    const differs = (other: GroupSpec): boolean =>
      String(other.orderBy) !== String(spec.orderBy);
    if ([...members].some(differs)) report(disagreementError(spec));
    // While members disagree, the longest-standing `orderBy` holds for all of them.
    const updateOrder = (): void =>
      backlog.setOrder([...members].find(it => it.orderBy)?.orderBy);
    members.add(spec);
    updateOrder();
    const member = backlog.join(listener, spec.prefetch);
    return {
      setExtraRoom(packets) {
        member.limit = spec.prefetch + packets;
        backlog.dispatch();
      },
      stop: async () => {
        members.delete(spec);
        backlog.leave(member);
        if (members.size > 0) return updateOrder();
        backlogs.delete(spec.group);
        if (backlogs.size === 0) this.backlogs.delete(filter);
        this.forgetIfEmpty(group);
      },
      close: async () => {},
    };
  }

  async groups(): Promise<GroupState[]> {
    return [...this.all.values()].map(each => ({
      group: each.group,
      filter: each.filter,
      members: each.members.size,
      ...(this.backlogOf(each)?.lag ?? {waiting: 0, oldestSeconds: 0}),
      deadLetters: each.deadLetters.size,
    }));
  }

  async keep(
    address: GroupAddress,
    letter: KeptLetter,
    max: number,
  ): Promise<void> {
    const {deadLetters} = this.groupAt(address);
    deadLetters.set(letter.id, {...letter, packet: plainPacket(letter.packet)});
    for (const oldest of deadLetters.keys()) {
      if (deadLetters.size <= max) break;
      deadLetters.delete(oldest);
    }
  }

  async list(
    address: GroupAddress,
    offset: number,
    limit: number,
  ): Promise<KeptLetter[]> {
    const letters = this.all.get(nameOf(address))?.deadLetters.values() ?? [];
    return [...letters].slice(offset, offset + limit);
  }

  async remove(
    address: GroupAddress,
    id: string,
    redeliver: boolean,
  ): Promise<boolean> {
    const group = this.all.get(nameOf(address));
    const letter = group?.deadLetters.get(id);
    if (!group || !letter) return false;
    if (redeliver) {
      const backlog = this.backlogOf(address);
      if (!backlog) throw groupGoneError(address.group);
      if (backlog.overflow) throw backlog.overflow;
      backlog.push(letter.packet, Date.now());
    }
    group.deadLetters.delete(id);
    this.forgetIfEmpty(group);
    return true;
  }

  private backlogOf({group, filter}: GroupAddress): LocalGroup | undefined {
    return this.backlogs.get(filter)?.get(group);
  }

  private groupAt(address: GroupAddress): Group {
    const found = this.all.get(nameOf(address)) ?? {
      group: address.group,
      filter: address.filter,
      members: new Set(),
      deadLetters: new Map(),
    };
    this.all.set(nameOf(address), found);
    return found;
  }

  private forgetIfEmpty(group: Group): void {
    if (group.members.size + group.deadLetters.size > 0) return;
    this.all.delete(nameOf(group));
  }
}

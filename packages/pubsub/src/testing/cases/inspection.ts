import {sleep} from '@loopwire/core/async';
import assert from 'node:assert/strict';
import {PubSubErrorCodes} from '../../errors';
import type {DeadLetter, GroupStatus, Message} from '../../service/types';
import {EngineHarness, EngineSuiteOptions, range, until} from '../harness';
import {gate, other, service, topic} from './given';

const group = 'workers';
const UNKNOWN = {code: PubSubErrorCodes.UNKNOWN_DEAD_LETTER};

function fail(): never {
  throw Object.assign(new Error('no way'), {code: 'NO_WAY'});
}

/** Waits until the group has these figures, as another service sees it. */
async function statusWith(wanted: Partial<GroupStatus>): Promise<GroupStatus> {
  let found: GroupStatus | undefined;
  const fits = (status: GroupStatus): boolean =>
    Object.entries({group, ...wanted}).every(
      ([name, value]) => Reflect.get(status, name) === value,
    );
  await until(async () => (found = (await other.groups()).find(fits)));
  return found!;
}

async function deadLetters(count: number): Promise<DeadLetter[]> {
  await statusWith({deadLetters: count, waiting: 0});
  return other.deadLetters({group});
}

const payloadsOf = (letters: DeadLetter[]): unknown[] =>
  letters.map(letter => letter.message.payload);

export function inspectionTests(
  harness: EngineHarness,
  engine: EngineSuiteOptions,
): void {
  it('lists the groups of every service, with their members', async () => {
    assert.deepEqual(await other.groups(), []);
    const filter = harness.topic('{id}/a');
    await harness.listen(service, filter, {group: 'b/# é'});
    await harness.listen(service, topic, {group});
    await harness.listen(harness.service(), topic, {group});
    await harness.listen(service, topic);
    const empty = {waiting: 0, oldestSeconds: 0, deadLetters: 0};
    assert.deepEqual(await other.groups(), [
      {group: 'b/# é', filter: harness.topic('+/a'), members: 1, ...empty},
      {group, filter: topic, members: 2, ...empty},
    ]);
    await service.close();
    await statusWith({members: 1});
  });

  for (const orderBy of engine.capabilities.ordering
    ? [undefined, '{id}']
    : [undefined]) {
    it(`counts what waits, held or not, and its age${orderBy ? ', with `orderBy`' : ''}`, async () => {
      const filter = harness.topic('{id}');
      for (const member of [service, harness.service()]) {
        await member.subscribe(filter, () => gate.promise, {group, orderBy});
      }
      const before = Date.now();
      await harness.publishAll(other, topic, range(512));
      await sleep(100);
      const {oldestSeconds} = await statusWith({waiting: 512, members: 2});
      // The broker's clock is read to within a few milliseconds.
      const most = (Date.now() - before + 50) / 1000;
      assert(oldestSeconds > 0.05 && oldestSeconds <= most, `${oldestSeconds}`);
      gate.resolve();
      await statusWith({waiting: 0, oldestSeconds: 0});
    });
  }

  it('keeps a dead letter that nobody has subscribed to', async () => {
    const filter = harness.topic('{name}');
    const inbox = await harness.listen(other, filter);
    await service.subscribe(filter, fail, {group, retry: ['1ms']});
    await service.publish(topic, {size: 7}, {headers: {trace: '7'}});
    const [{id, failedAt, ...letter}] = await deadLetters(1);
    await inbox.take(1);
    assert.match(id, /^[\w-]+$/);
    assert(failedAt instanceof Date);
    const {time} = inbox.messages[0];
    assert(Math.abs(+letter.message.time - +time) < 1000);
    assert.deepEqual(letter, {
      group,
      filter: harness.topic('+'),
      message: {...inbox.messages[0], time: letter.message.time},
      error: {code: 'NO_WAY', message: 'no way'},
      attempts: 2,
    });
  });

  it('keeps bytes, and a body that cannot be decoded', async () => {
    await service.subscribe(topic, fail, {group, retry: []});
    await service.publish(topic, Buffer.from([0, 10, 255]));
    await service.publish(topic, '{', {contentType: 'application/json'});
    const letters = await deadLetters(2);
    assert.deepEqual(payloadsOf(letters), [
      Buffer.from([0, 10, 255]),
      Buffer.from('{'),
    ]);
    assert.equal(letters[1].error.code, PubSubErrorCodes.MALFORMED_MESSAGE);
  });

  it('redelivers a dead letter to its own group alone, with its id', async () => {
    const seen: Message[] = [];
    const work = (_: unknown, message: Message): unknown =>
      seen.push(message) === 1 && fail();
    await service.subscribe(topic, work, {group, retry: []});
    const audit = await harness.listen(service, topic, {group: 'audit'});
    const plain = await harness.listen(service, topic);
    await service.publish(topic, 'first', {headers: {trace: '7'}});
    const [{id}] = await deadLetters(1);
    await other.redeliver(` ${id}\n`);
    await until(() => seen.length === 2);
    assert.deepEqual(seen[1], seen[0]);
    await service.publish(topic, 'end');
    assert.deepEqual(await audit.before('end'), ['first']);
    assert.deepEqual(await plain.before('end'), ['first']);
    assert.deepEqual(await deadLetters(0), []);
    await assert.rejects(other.redeliver(id), UNKNOWN);
  });

  it('redelivers once when two services ask at once', async () => {
    let attempts = 0;
    await service.subscribe(topic, () => ++attempts === 1 && fail(), {
      group,
      retry: [],
    });
    await service.publish(topic, 1);
    const [{id}] = await deadLetters(1);
    const outcomes = await Promise.allSettled([
      service.redeliver(id),
      other.redeliver(id),
    ]);
    assert.deepEqual(outcomes.map(it => it.status).sort(), [
      'fulfilled',
      'rejected',
    ]);
    await until(() => attempts === 2);
    await deadLetters(0);
    assert.equal(attempts, 2);
  });

  it('discards one, and refuses an id that it does not know', async () => {
    await service.subscribe(topic, fail, {group, retry: []});
    await harness.publishAll(service, topic, range(3));
    const [, {id}] = await deadLetters(3);
    await other.discard(id);
    assert.deepEqual(payloadsOf(await deadLetters(2)), [0, 2]);
    for (const wrong of [id, '', 'a-b', `0${id}`, undefined as never]) {
      await assert.rejects(other.discard(wrong), UNKNOWN);
    }
    assert.equal(service.stats().delivered, 3);
  });

  it('keeps the newest `maxDeadLetters`, and pages through all groups', async () => {
    const member = harness.service({maxDeadLetters: 4});
    await member.subscribe(topic, fail, {group, retry: []});
    await member.subscribe(topic, fail, {
      group: 'audit',
      retry: [],
      maxDeadLetters: 2,
    });
    await member.subscribe(topic, fail, {
      group: 'none',
      retry: [],
      maxDeadLetters: 0,
    });
    await harness.publishAll(member, topic, range(7));
    await until(() => member.stats().deadLetters === 21);
    await statusWith({group: 'audit', waiting: 0});
    assert.deepEqual(payloadsOf(await deadLetters(4)), [3, 4, 5, 6]);
    const page = async (query: object): Promise<unknown[]> =>
      payloadsOf(await other.deadLetters(query));
    assert.deepEqual(await page({}), [5, 6, 3, 4, 5, 6]);
    assert.deepEqual(await page({offset: 1, limit: 3}), [6, 3, 4]);
    assert.deepEqual(await page({group, offset: 3}), [6]);
    assert.deepEqual(await page({offset: 6}), []);
    assert.deepEqual(await page({group: 'unknown'}), []);
  });

  it('keeps dead letters after the last member has left', async () => {
    await service.subscribe(topic, fail, {group, retry: []});
    await service.publish(topic, 'late');
    const [{id}] = await deadLetters(1);
    await service.close();
    await statusWith({members: 0, deadLetters: 1});
    const gone = {code: PubSubErrorCodes.UNROUTED};
    const {durable} = engine.capabilities;
    await (durable
      ? other.redeliver(id)
      : assert.rejects(other.redeliver(id), gone));
    const inbox = await harness.listen(other, topic, {group});
    if (!durable) await other.redeliver(id);
    assert.deepEqual(await inbox.take(1), ['late']);
  });

  if (!engine.capabilities.durable) return;

  it('counts the backlog of a group without members, and leaves it as it is', async () => {
    const before = Date.now();
    await harness.listen(service, topic, {group});
    await service.close();
    await harness.publishAll(other, topic, range(512));
    await sleep(100);
    const {oldestSeconds} = await statusWith({members: 0, waiting: 512});
    const most = (Date.now() - before + 50) / 1000;
    assert(oldestSeconds > 0.05 && oldestSeconds <= most, `${oldestSeconds}`);
    const inbox = await harness.listen(other, topic, {group, maxDeliveries: 1});
    assert.deepEqual(await inbox.take(512), range(512));
  });
}

import {Deferred} from '@loopwire/core/async';
import assert from 'node:assert/strict';
import {PubSubErrorCodes} from '../../errors';
import {EngineHarness, range, sorted, until} from '../harness';
import {crashTests} from './crashes';
import {gate, other, service, topic} from './given';

const group = 'workers';

export function groupTests(harness: EngineHarness): void {
  it('shares the work, while other groups and subscribers get it all', async () => {
    const filter = harness.topic('jobs/+');
    const shares: unknown[][] = [[], [], []];
    const allBusy = new Deferred();
    for (const [index, member] of [service, service, other].entries()) {
      const work = (payload: unknown): Promise<void> => {
        shares[index].push(payload);
        if (shares.every(share => share.length > 0)) allBusy.resolve();
        return allBusy.promise;
      };
      await member.subscribe(filter, work, {group});
    }
    const audit = await harness.listen(service, filter, {group: 'audit/#'});
    const plain = await harness.listen(service, filter);
    await service.publish(harness.topic('other'), -1);
    await harness.publishAll(service, harness.topic('jobs/a'), range(100));
    await until(() => shares.flat().length >= 100);
    assert.deepEqual(await audit.take(100), range(100));
    assert.deepEqual(await plain.take(100), range(100));
    assert.deepEqual(sorted(shares.flat()), range(100));
  });

  it('gives each filter its own messages under one queue name', async () => {
    const queue = harness.root;
    const [a, b] = [harness.topic('a'), harness.topic('b')];
    const first = await harness.listen(service, a, {queue});
    const second = await harness.listen(service, b, {queue});
    await harness.publishAll(service, a, range(4));
    await harness.publishAll(service, b, [4, 5]);
    await Promise.all([first.take(4), second.take(2)]);
    await harness.publishAll(service, a, ['end']);
    assert.deepEqual(sorted(await first.before('end')), range(4));
    assert.deepEqual(sorted(second.payloads), [4, 5]);
  });

  it('runs as many handlers at once as `concurrency` says', async () => {
    let started = 0;
    const work = (): Promise<void> => (started++, gate.promise);
    await service.subscribe(topic, work, {group, concurrency: 3});
    await harness.publishAll(service, topic, range(10));
    await until(() => service.stats().buffered === 7);
    assert.equal(started, 3);
    gate.resolve();
    await until(() => started === 10);
  });

  it('loses nothing when a slow member is closed while another lives', async () => {
    const handled = new Set<unknown>();
    const work = (n: unknown): unknown => handled.add(n);
    await service.subscribe(topic, n => gate.promise.then(() => work(n)), {
      group,
    });
    await other.subscribe(topic, work, {group});
    await harness.publishAll(other, topic, range(400));
    await until(() => service.stats().buffered > 0);
    const closed = service.close();
    setImmediate(() => gate.resolve());
    await closed;
    await until(() => handled.size === 400);
    assert.deepEqual(harness.failures, []);
  });

  it('retries, and then sends a dead letter with the error', async () => {
    const dead = await harness.listen(service, `dead-letter/${topic}`);
    const attempts: string[] = [];
    const work = (name: string): void => {
      attempts.push(name);
      if (name === 'good' || attempts.length === 5) return;
      throw Object.assign(new Error('no\nway'), {code: 'NO_WAY'});
    };
    await service.subscribe(topic, work, {group, retry: ['1ms', '2ms']});
    await service.publish(topic, 'bad', {headers: {trace: '7'}});
    await harness.publishAll(service, topic, ['flaky', 'good']);
    await until(() => attempts.includes('good'));
    assert.deepEqual(attempts, ['bad', 'bad', 'bad', 'flaky', 'flaky', 'good']);
    assert.deepEqual(await dead.take(1), ['bad']);
    const {'x-original-id': id, ...headers} = dead.messages[0].headers;
    assert(id);
    assert.deepEqual(headers, {
      trace: '7',
      'x-error': 'no way',
      'x-error-code': 'NO_WAY',
      'x-attempts': '3',
      'x-original-topic': topic,
      'x-group': group,
    });
  });

  it('makes a dead letter of a malformed message at once', async () => {
    const dead = await harness.listen(service, `dead-letter/${topic}`, {
      raw: true,
    });
    const inbox = await harness.listen(service, topic, {group, retry: ['1h']});
    await service.publish(topic, '{', {contentType: 'application/json'});
    await service.publish(topic, 'next');
    assert.deepEqual(await inbox.take(1), ['next']);
    assert.deepEqual(await dead.take(1), [Buffer.from('{')]);
    assert.equal(
      dead.messages[0].headers['x-error-code'],
      PubSubErrorCodes.MALFORMED_MESSAGE,
    );
  });

  it('makes a dead letter at once of a message that does not fit the schema', async () => {
    const schema = {type: 'object', properties: {size: {type: 'number'}}};
    const dead = await harness.listen(service, `dead-letter/${topic}`);
    const inbox = await harness.listen(service, topic, {
      group,
      schema,
      retry: ['1h'],
    });
    await harness.publishAll(service, topic, [{size: 'big'}, {size: 1}]);
    assert.deepEqual(await inbox.take(1), [{size: 1}]);
    assert.deepEqual(await dead.take(1), [{size: 'big'}]);
    const {headers} = dead.messages[0];
    assert.equal(headers['x-error-code'], PubSubErrorCodes.SCHEMA_MISMATCH);
    assert.equal(headers['x-attempts'], '1');
    assert.match(headers['x-error'], /"\/size" must be number/);
  });

  it('serves others while one group is stuck behind a backlog', async () => {
    const [noisy, quiet] = [harness.topic('noisy'), harness.topic('quiet')];
    let handled = 0;
    const work = (): Promise<unknown> => gate.promise.then(() => handled++);
    await service.subscribe(noisy, work, {group: 'stuck'});
    const member = await harness.listen(service, quiet, {group: 'quiet'});
    const plain = await harness.listen(service, quiet);
    await harness.publishAll(service, noisy, range(500));
    await harness.publishAll(service, quiet, range(50));
    assert.deepEqual(await member.take(50), range(50));
    assert.deepEqual(await plain.take(50), range(50));
    gate.resolve();
    await until(() => handled === 500);
  });
}

export function redeliveryTests(harness: EngineHarness): void {
  it('gives another member what one left in mid-handler', async () => {
    const stuck = harness.service({drainTimeout: '20ms'});
    await stuck.subscribe(topic, () => new Deferred().promise, {group});
    await harness.publishAll(other, topic, range(3));
    await until(() => stuck.stats().delivered > 0);
    const inbox = await harness.listen(other, topic, {group});
    await stuck.close();
    assert.deepEqual(sorted(await inbox.take(3)), range(3));
  });

  it('hands back what an iterator has read and not moved past', async () => {
    const iterator = service.asyncIterator(topic, {group});
    await iterator.ready;
    await harness.publishAll(service, topic, range(4));
    await iterator.next();
    assert.equal((await iterator.next()).value, 1);
    const inbox = await harness.listen(service, topic, {group});
    await iterator.return();
    assert.deepEqual(sorted(await inbox.take(3)), [1, 2, 3]);
  });
}

export function durableTests(harness: EngineHarness): void {
  it('keeps a message in hand when later ones have been acknowledged', async () => {
    const {service: doomed, crash} = harness.crashable({claimAfter: '300ms'});
    const work = (n: unknown): unknown => n === 2 && new Deferred().promise;
    await doomed.subscribe(topic, work, {group, concurrency: 2});
    await harness.publishAll(doomed, topic, range(100));
    await until(() => doomed.stats().delivered === 100);
    crash();
    const next = harness.service({claimAfter: '300ms'});
    const inbox = await harness.listen(next, topic, {group});
    await until(() => inbox.payloads.includes(2));
  });

  it('keeps messages for a group that has no member', async () => {
    const early = await harness.listen(service, topic, {group, durable: true});
    await harness.publishAll(other, topic, ['handled']);
    await early.take(1);
    await service.close();
    await harness.publishAll(other, topic, [...range(40), 'end']);
    const late = await harness.listen(other, topic, {group});
    assert.deepEqual(await late.before('end'), range(40));
  });

  it('finishes the running handler at close, and leaves the rest', async () => {
    await service.subscribe(topic, () => gate.promise, {group});
    await harness.publishAll(other, topic, range(5));
    await until(() => service.stats().buffered === 4);
    const closed = service.close();
    await until(() => service.stats().brokerSubscriptions === 0);
    gate.resolve();
    await closed;
    const late = await harness.listen(other, topic, {group});
    assert.deepEqual(sorted(await late.take(4)), [1, 2, 3, 4]);
    assert.equal(service.stats().delivered, 1);
  });

  it("keeps an idle group's messages among many on another topic", async () => {
    const options = {maxHistory: 500};
    const first = harness.service(options);
    const second = harness.service(options);
    const [noisy, quiet] = [harness.topic('noisy'), harness.topic('quiet')];
    await harness.listen(first, quiet, {group: 'quiet', durable: true});
    await first.close();
    for (const n of range(30)) {
      await second.publish(quiet, n);
      await harness.publishAll(second, noisy, range(200));
    }
    await second.publish(quiet, 'end');
    const inbox = await harness.listen(second, quiet, {group: 'quiet'});
    assert.deepEqual(await inbox.before('end'), range(30));
    assert.equal(second.stats().trimmed, 0);
  });

  describe('a message that ends the process', () => crashTests(harness));
}

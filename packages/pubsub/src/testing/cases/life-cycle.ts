import {ErrorCodes} from '@loopwire/core';
import assert from 'node:assert/strict';
import {EngineHarness, EngineSuiteOptions, range, until} from '../harness';
import {gate, other, service, topic} from './given';

export function lifeCycleTests(
  harness: EngineHarness,
  engine: EngineSuiteOptions,
): void {
  const {groups, requests} = engine.capabilities;

  it('closes many times at once, and sends what it had accepted', async () => {
    const inbox = await harness.listen(other, topic);
    const iterator = service.asyncIterator(harness.topic('b'));
    await iterator.ready;
    const waiting = iterator.next();
    const sent = harness.publishAll(service, topic, range(100));
    await Promise.all([sent, ...range(5).map(() => service.close())]);
    assert.deepEqual(await inbox.take(100), range(100));
    assert.equal((await waiting).done, true);
    await assert.rejects(service.publish(topic, 1), {code: ErrorCodes.CLOSED});
    assert.deepEqual(harness.failures, []);
  });

  it('lets a running handler publish while it closes', async () => {
    const inbox = await harness.listen(other, harness.topic('out'));
    await service.subscribe(harness.topic('in'), async payload => {
      await gate.promise;
      await service.publish(harness.topic('out'), payload);
    });
    await other.publish(harness.topic('in'), 1);
    await until(() => service.stats().delivered === 1);
    const closed = service.close();
    setImmediate(() => gate.resolve());
    await closed;
    assert.deepEqual(await inbox.take(1), [1]);
  });

  it('closes while it is starting and subscribing', async () => {
    const work = [service.start(), harness.listen(service, topic)];
    await Promise.all([Promise.allSettled(work), service.close()]);
    const {subscriptions, pending} = service.stats();
    assert.deepEqual([subscriptions, pending], [0, 0]);
    assert.deepEqual(harness.failures, []);
  });

  it('starts again after closing, with no old subscription', async () => {
    const old = await harness.listen(service, topic);
    await service.close();
    await service.start();
    assert.equal(service.health().status, 'up');
    const inbox = await harness.listen(service, topic);
    await service.publish(topic, 1);
    assert.deepEqual([await inbox.take(1), old.payloads], [[1], []]);
  });

  if (!engine.restartBroker) return;

  it('restores everything after the broker is killed', async () => {
    const question = harness.topic('question');
    const inboxes = [await harness.listen(service, topic)];
    const group = 'g';
    if (groups) inboxes.push(await harness.listen(service, topic, {group}));
    let interrupted: Promise<void> | undefined;
    if (requests) {
      await service.respond(question, n => n ?? gate.promise);
      interrupted = assert.rejects(service.request(question, null));
      await until(() => service.stats().delivered === 1);
    }
    const statuses = new Set<string>();
    service.on('failure', () => statuses.add(service.health().status));
    await engine.restartBroker!();
    await interrupted;
    gate.resolve();
    await until(() => service.stats().reconnects > 0);
    await harness.publishAll(service, topic, [1, 'end']);
    for (const inbox of inboxes) {
      assert.deepEqual(await inbox.before('end'), [1]);
    }
    if (requests) assert.equal(await service.request(question, 2), 2);
    assert.equal(service.health().status, 'up');
    assert(statuses.has('down'), 'Health was never "down"');
  });
}

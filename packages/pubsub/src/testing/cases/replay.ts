import assert from 'node:assert/strict';
import {PubSubErrorCodes} from '../../errors';
import {EngineHarness, range, until} from '../harness';
import {other, service, topic} from './given';

export function replayTests(harness: EngineHarness): void {
  it('replays after an id and goes live, with no gap or duplicate', async () => {
    const first = await harness.listen(service, topic);
    await other.publish(topic, 'seen');
    await first.take(1);
    await other.publish(harness.topic('b'), 'other');
    await harness.publishAll(other, topic, range(600));
    const since = first.messages[0].id;
    const resuming = harness.listen(service, topic, {since});
    for (const n of range(200)) await other.publish(topic, 600 + n);
    const inbox = await resuming;
    await other.publish(topic, 'end');
    assert.deepEqual(await inbox.before('end'), range(800));
    assert.equal(service.stats().brokerSubscriptions, 1);
  });

  it('replays from a time', async () => {
    await service.publish(topic, 'old');
    const sent = Date.now();
    await until(() => Date.now() > sent);
    const since = new Date();
    await service.publish(topic, 'missed');
    const inbox = await harness.listen(service, harness.topic('#'), {since});
    await service.publish(topic, 'end');
    assert.deepEqual(await inbox.before('end'), ['missed']);
  });

  it('replays more than the buffer holds', async () => {
    const since = new Date();
    await harness.publishAll(service, topic, range(100));
    const read = [];
    const options = {since, maxBuffer: 5};
    for await (const n of service.asyncIterator(topic, options)) {
      if (read.push(n) === 100) break;
    }
    assert.deepEqual(read, range(100));
  });

  it('says so when it does not know the id', async () => {
    await service.publish(topic, 1);
    for (const since of ['nonsense', '1-0', '99999999999999-0']) {
      const listening = harness.listen(service, topic, {since});
      await assert.rejects(listening, {code: PubSubErrorCodes.SINCE_EXPIRED});
    }
    assert.equal(service.stats().brokerSubscriptions, 0);
  });
}

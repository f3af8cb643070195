import assert from 'node:assert/strict';
import {PubSubErrorCodes} from '../../errors';
import {EngineHarness, range, until} from '../harness';

export function replayTests(harness: EngineHarness): void {
  it('replays after an id and goes live, with no gap or duplicate', async () => {
    const [reader, writer] = [harness.service(), harness.service()];
    const topic = harness.topic('a');
    const first = await harness.listen(reader, topic);
    await writer.publish(topic, 'seen');
    await first.take(1);
    await writer.publish(harness.topic('b'), 'other');
    await harness.publishAll(writer, topic, range(600));
    const since = first.messages[0].id;
    const resuming = harness.listen(reader, topic, {since});
    for (const n of range(200)) await writer.publish(topic, 600 + n);
    const inbox = await resuming;
    await writer.publish(topic, 'end');
    assert.deepEqual(await inbox.before('end'), range(800));
    assert.equal(reader.stats().brokerSubscriptions, 1);
  });

  it('replays from a time', async () => {
    const service = harness.service();
    const topic = harness.topic('a');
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
    const service = harness.service();
    const since = new Date();
    await harness.publishAll(service, harness.topic('a'), range(100));
    const read = [];
    const options = {since, maxBuffer: 5};
    for await (const n of service.asyncIterator(harness.topic('a'), options)) {
      if (read.push(n) === 100) break;
    }
    assert.deepEqual(read, range(100));
  });

  it('says so when it does not know the id', async () => {
    const service = harness.service();
    await service.publish(harness.topic('a'), 1);
    for (const since of ['nonsense', '1-0', '99999999999999-0']) {
      const listening = harness.listen(service, harness.topic('a'), {since});
      await assert.rejects(listening, {code: PubSubErrorCodes.SINCE_EXPIRED});
    }
    assert.equal(service.stats().brokerSubscriptions, 0);
  });
}

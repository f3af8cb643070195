import assert from 'node:assert/strict';
import {PubSubErrorCodes} from '../../errors';
import {EngineHarness, EngineSuiteOptions, range} from '../harness';
import {other, service, topic} from './given';

export function payloadTests(
  harness: EngineHarness,
  engine: EngineSuiteOptions,
): void {
  it('delivers each kind of payload as every engine does', async () => {
    const time = '2020-01-02T03:04:05.678Z';
    const unchanged = [
      ...['123', 'true', '"a"', '{"a":1}', 'text', '', 'żółć 😀', '\ud800'],
      ...[123, 0, false, null, [1, 'a'], {a: {b: [null]}}],
      Buffer.from([0, 255, 128]),
      // Only a label tells these from text.
      ...(engine.capabilities.headers ? [Buffer.from('12'), undefined] : []),
    ];
    const changed = [new Date(time), {at: new Date(time), no: undefined}, NaN];
    const inbox = await harness.listen(service, topic);
    await harness.publishAll(service, topic, [...unchanged, ...changed]);
    const expected = [...unchanged, time, {at: time}, null];
    assert.deepEqual(await inbox.take(expected.length), expected);
  });

  it('gives each subscriber its own copy, as it was when published', async () => {
    await service.subscribe<{list: number[]}>(topic, it => it.list.push(2));
    const inbox = await harness.listen(service, topic);
    const payload = {list: [1]};
    const sent = service.publish(topic, payload);
    payload.list.push(3);
    await sent;
    assert.deepEqual(await inbox.take(1), [{list: [1]}]);
  });

  it('carries a payload of the largest size, and refuses a larger', async () => {
    const inbox = await harness.listen(service, topic);
    const largest = 'é'.repeat(512 * 1024);
    await assert.rejects(service.publish(topic, `${largest}!`), {
      code: PubSubErrorCodes.PAYLOAD_TOO_LARGE,
    });
    await service.publish(topic, largest);
    assert.equal((await inbox.take(1))[0], largest);
  });

  it('refuses a bad topic before anything is sent', async () => {
    for (const bad of ['', 'a/+', 'a/#', 'a\0b', 'a'.repeat(70_000)]) {
      await assert.rejects(service.publish(bad, 1), {
        code: PubSubErrorCodes.INVALID_TOPIC,
      });
    }
    assert.equal(service.stats().published, 0);
  });
}

export function headerTests(harness: EngineHarness): void {
  it('carries headers, and one id and time to every subscriber', async () => {
    const inboxes = [
      await harness.listen(service, topic),
      await harness.listen(other, topic),
    ];
    const headers = {'Trace-Id': 'ünï 東京', empty: ''};
    const before = Date.now();
    await service.publish(topic, 1, {headers});
    const after = Date.now();
    await Promise.all(inboxes.map(inbox => inbox.take(1)));
    const [first, second] = inboxes.map(inbox => inbox.messages[0]);
    assert.deepEqual(first, second);
    assert.deepEqual(first.headers, headers);
    assert(before <= +first.time && +first.time <= after);
  });

  it('skips and reports a body that belies its label', async () => {
    const inbox = await harness.listen(service, topic);
    const raw = await harness.listen(service, topic, {raw: true});
    await service.publish(topic, '{"a"', {contentType: 'application/json'});
    await service.publish(topic, '{"a":1}', {contentType: 'application/json'});
    assert.deepEqual(await inbox.take(1), [{a: 1}]);
    assert.deepEqual((await raw.take(2))[0], Buffer.from('{"a"'));
    await harness.failure(PubSubErrorCodes.MALFORMED_MESSAGE);
  });
}

export function retainTests(harness: EngineHarness): void {
  it('gives each later subscriber the retained message, once', async () => {
    await service.publish(topic, 'kept', {retain: true});
    const inboxes = [await harness.listen(service, topic)];
    inboxes.push(await harness.listen(service, harness.topic('+')));
    inboxes.push(await harness.listen(service, topic, {qos: 2}));
    const together = range(3).map(() => harness.listen(service, topic));
    inboxes.push(...(await Promise.all(together)));
    await Promise.all(inboxes.map(inbox => inbox.take(1)));
    await service.publish(topic, 'end');
    for (const inbox of inboxes) {
      assert.deepEqual(await inbox.before('end'), ['kept']);
    }
  });
}

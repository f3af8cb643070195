import {encodeTopicLevel} from '@loopwire/core';
import assert from 'node:assert/strict';
import {PubSubErrorCodes} from '../../errors';
import {EngineHarness, EngineSuiteOptions, range, until} from '../harness';
import {other, service, topic} from './given';

export function deliveryTests(harness: EngineHarness): void {
  it('gives each subscriber each message once, in order', async () => {
    const inboxes = [
      await harness.listen(service, topic),
      await harness.listen(other, topic),
    ];
    await harness.publishAll(service, topic, [...range(300), 'end']);
    for (const inbox of inboxes) {
      assert.deepEqual(await inbox.before('end'), range(300));
    }
    const ids = new Set(inboxes[0].messages.map(message => message.id));
    assert.equal(ids.size, 301);
  });

  it('matches wildcards, also where filters overlap', async () => {
    const topics = ['a', 'a/b', 'a/b/c', 'a/', 'a//c', 'x/b', 'A/b'];
    const expected = {
      'a/b': ['a/b'],
      'a/+': ['a/b', 'a/'],
      '+/b': ['a/b', 'x/b', 'A/b'],
      'a/+/c': ['a/b/c', 'a//c'],
      'a/#': ['a', 'a/b', 'a/b/c', 'a/', 'a//c'],
      '#': topics,
    };
    const inboxes = await Promise.all(
      Object.keys(expected).map(filter =>
        harness.listen(service, [harness.topic(filter), harness.topic('end')]),
      ),
    );
    for (const name of [...topics, 'end']) {
      await service.publish(harness.topic(name), name);
    }
    assert.deepEqual(
      await Promise.all(inboxes.map(inbox => inbox.before('end'))),
      Object.values(expected),
    );
  });

  it('carries any text in a level, and decodes it into params', async () => {
    const values = [
      'v1.2',
      '*',
      '%2E',
      'a/b',
      '#',
      '+',
      '{x}',
      'ünï 東京',
      '%',
    ];
    const all = await harness.listen(service, harness.topic('{value}/x'));
    const star = await harness.listen(service, [
      harness.topic('*/x'),
      harness.topic('end'),
    ]);
    for (const value of values) {
      const level = encodeTopicLevel(value);
      await service.publish(harness.topic(`${level}/x`), [value]);
    }
    await service.publish(harness.topic('end'), 'end');
    await all.take(values.length);
    assert.deepEqual(
      all.messages.map(message => message.params.value),
      values,
    );
    assert.deepEqual(await star.before('end'), [['*']]);
  });

  it('carries a topic that opens with a slash', async () => {
    const inbox = await harness.listen(service, `/${harness.topic('+')}`);
    await service.publish(topic, 'other');
    await service.publish(`/${topic}`, 'mine');
    assert.deepEqual(await inbox.take(1), ['mine']);
    assert.equal(inbox.messages[0].topic, `/${topic}`);
  });

  it('gives nothing from before the subscription', async () => {
    const earlier = await harness.listen(service, harness.topic('b'));
    await service.publish(topic, 'old');
    const inbox = await harness.listen(service, topic);
    await service.publish(topic, 'new');
    assert.deepEqual(await inbox.take(1), ['new']);
    assert.deepEqual(earlier.payloads, []);
  });

  it('keeps the last of many subscribers to one topic', async () => {
    const [last, ...others] = await Promise.all(
      range(50).map(() => harness.listen(service, topic)),
    );
    assert.equal(service.stats().brokerSubscriptions, 1);
    await Promise.all(others.map(inbox => service.unsubscribe(inbox.id)));
    await service.publish(topic, 1);
    assert.deepEqual(await last.take(1), [1]);
    assert.deepEqual(
      others.flatMap(inbox => inbox.payloads),
      [],
    );
  });

  it('subscribes while the same filter is being given up', async () => {
    let inbox = await harness.listen(service, topic);
    for (const round of range(5)) {
      const leaving = service.unsubscribe(topic);
      inbox = await harness.listen(service, topic);
      await leaving;
      await service.publish(topic, round);
      assert.deepEqual(await inbox.take(1), [round]);
    }
  });

  it('holds a message for an iterator that is not read yet', async () => {
    const iterator = service.asyncIterator(topic);
    await iterator.ready;
    await service.publish(topic, {n: 1});
    for await (const payload of iterator) {
      assert.deepEqual(payload, {n: 1});
      break;
    }
    assert.equal(service.stats().brokerSubscriptions, 0);
  });

  it('releases an iterator that is aborted and never read', async () => {
    const stop = new AbortController();
    await service.messages(topic, {signal: stop.signal}).ready;
    assert.equal(service.stats().brokerSubscriptions, 1);
    stop.abort();
    const {subscriptions, brokerSubscriptions} = service.stats();
    assert.deepEqual([subscriptions, brokerSubscriptions], [0, 0]);
  });

  it('goes on after a handler throws', async () => {
    const fault = new Error('broken');
    await service.subscribe(topic, () => Promise.reject(fault));
    const inbox = await harness.listen(service, topic);
    await harness.publishAll(service, topic, [1, 2]);
    assert.deepEqual(await inbox.take(2), [1, 2]);
    await until(() => harness.failures.length === 2);
    assert.equal(harness.failures[1], fault);
  });
}

export function mandatoryTests(
  harness: EngineHarness,
  engine: EngineSuiteOptions,
): void {
  const mandatory = true;

  it('rejects just those that nobody takes, and counts them', async () => {
    const inbox = await harness.listen(harness.service(), harness.topic('0'));
    const outcomes = await Promise.all(
      range(6).map(n =>
        service.publish(harness.topic(`${n % 2}`), n, {mandatory}).then(
          () => 'taken',
          error => error.code,
        ),
      ),
    );
    const pair = ['taken', PubSubErrorCodes.UNROUTED];
    assert.deepEqual(outcomes, [...pair, ...pair, ...pair]);
    assert.deepEqual(await inbox.take(3), [0, 2, 4]);
    assert.equal(service.stats().unrouted, 3);
  });

  it('accepts and counts an unrouted message that is not mandatory', async () => {
    await service.publish(topic, 1);
    assert.equal(service.stats().unrouted, 1);
    assert.deepEqual(harness.failures, []);
  });

  if (!engine.capabilities.groups) return;

  it('takes a group for somebody', async () => {
    const filter = harness.topic('+');
    const inbox = await harness.listen(service, filter, {group: 'g'});
    await service.publish(topic, 1, {mandatory});
    assert.deepEqual(await inbox.take(1), [1]);
  });
}

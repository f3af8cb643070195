import {encodeTopicLevel} from '@loopwire/core';
import assert from 'node:assert/strict';
import {range, Rig, until} from '../rig';

export function deliveryTests(rig: Rig): void {
  it('gives each subscriber each message once, in order', async () => {
    const [one, other] = [rig.service(), rig.service()];
    const topic = rig.topic('a');
    const inboxes = [
      await rig.listen(one, topic),
      await rig.listen(other, topic),
    ];
    await rig.publishAll(one, topic, [...range(300), 'end']);
    for (const inbox of inboxes) {
      assert.deepEqual(await inbox.before('end'), range(300));
    }
    const ids = new Set(inboxes[0].messages.map(message => message.id));
    assert.equal(ids.size, 301);
  });

  it('matches wildcards, also where filters overlap', async () => {
    const service = rig.service();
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
        rig.listen(service, [rig.topic(filter), rig.topic('end')]),
      ),
    );
    for (const topic of [...topics, 'end']) {
      await service.publish(rig.topic(topic), topic);
    }
    assert.deepEqual(
      await Promise.all(inboxes.map(inbox => inbox.before('end'))),
      Object.values(expected),
    );
  });

  it('carries any text in a level, and decodes it into params', async () => {
    const service = rig.service();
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
    const all = await rig.listen(service, rig.topic('{value}/x'));
    const star = await rig.listen(service, [
      rig.topic('*/x'),
      rig.topic('end'),
    ]);
    for (const value of values) {
      await service.publish(rig.topic(`${encodeTopicLevel(value)}/x`), [value]);
    }
    await service.publish(rig.topic('end'), 'end');
    await all.take(values.length);
    assert.deepEqual(
      all.messages.map(message => message.params.value),
      values,
    );
    assert.deepEqual(await star.before('end'), [['*']]);
  });

  it('carries a topic that opens with a slash', async () => {
    const service = rig.service();
    const inbox = await rig.listen(service, `/${rig.topic('+')}`);
    await service.publish(rig.topic('a'), 'other');
    await service.publish(`/${rig.topic('a')}`, 'mine');
    assert.deepEqual(await inbox.take(1), ['mine']);
    assert.equal(inbox.messages[0].topic, `/${rig.topic('a')}`);
  });

  it('gives nothing from before the subscription', async () => {
    const service = rig.service();
    const earlier = await rig.listen(service, rig.topic('b'));
    await service.publish(rig.topic('a'), 'old');
    const inbox = await rig.listen(service, rig.topic('a'));
    await service.publish(rig.topic('a'), 'new');
    assert.deepEqual(await inbox.take(1), ['new']);
    assert.deepEqual(earlier.payloads, []);
  });

  it('keeps the last of many subscribers to one topic', async () => {
    const service = rig.service();
    const topic = rig.topic('a');
    const [last, ...others] = await Promise.all(
      range(50).map(() => rig.listen(service, topic)),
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
    const service = rig.service();
    const topic = rig.topic('a');
    let inbox = await rig.listen(service, topic);
    for (const round of range(5)) {
      const leaving = service.unsubscribe(topic);
      inbox = await rig.listen(service, topic);
      await leaving;
      await service.publish(topic, round);
      assert.deepEqual(await inbox.take(1), [round]);
    }
  });

  it('holds a message for an iterator that is not read yet', async () => {
    const service = rig.service();
    const iterator = service.asyncIterator(rig.topic('a'));
    await iterator.ready;
    await service.publish(rig.topic('a'), {n: 1});
    for await (const payload of iterator) {
      assert.deepEqual(payload, {n: 1});
      break;
    }
    assert.equal(service.stats().brokerSubscriptions, 0);
  });

  it('releases an iterator that is aborted and never read', async () => {
    const service = rig.service();
    const stop = new AbortController();
    await service.messages(rig.topic('a'), {signal: stop.signal}).ready;
    assert.equal(service.stats().brokerSubscriptions, 1);
    stop.abort();
    const {subscriptions, brokerSubscriptions} = service.stats();
    assert.deepEqual([subscriptions, brokerSubscriptions], [0, 0]);
  });

  it('goes on after a handler throws', async () => {
    const service = rig.service();
    const topic = rig.topic('a');
    const fault = new Error('broken');
    await service.subscribe(topic, () => Promise.reject(fault));
    const inbox = await rig.listen(service, topic);
    await rig.publishAll(service, topic, [1, 2]);
    assert.deepEqual(await inbox.take(2), [1, 2]);
    await until(() => rig.failures.length === 2);
    assert.equal(rig.failures[1], fault);
  });
}

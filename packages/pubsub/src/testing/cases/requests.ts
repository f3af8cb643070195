import {ErrorCodes} from '@loopwire/core';
import assert from 'node:assert/strict';
import {PubSubErrorCodes} from '../../errors';
import {EngineHarness, range, until} from '../harness';
import {gate, other, service, topic} from './given';

export function requestTests(harness: EngineHarness): void {
  it('gives each request its own reply', async () => {
    const filter = harness.topic('times/{by}');
    await other.respond<number>(filter, (n, {params}) => ({
      product: n * Number(params.by),
    }));
    const replies = await Promise.all(
      range(200).map(n => service.request(harness.topic('times/3'), n)),
    );
    assert.deepEqual(
      replies,
      range(200).map(n => ({product: n * 3})),
    );
  });

  it('has one member of a group answer', async () => {
    let calls = 0;
    for (const member of [service, other]) {
      await member.respond(topic, () => ++calls, {group: 'g'});
    }
    for (const n of range(20)) {
      assert.equal(await service.request(topic), n + 1);
    }
  });

  it('shows replies to nobody else', async () => {
    const inbox = await harness.listen(service, harness.topic('#'));
    await service.respond(topic, () => 'reply');
    assert.equal(await service.request(topic, 'request'), 'reply');
    await service.publish(harness.topic('b'), 'end');
    assert.deepEqual(await inbox.before('end'), ['request']);
  });

  it('rejects with what the responder threw', async () => {
    const cause = {message: 'gone', code: 'GONE', statusCode: 410};
    const fail = (): never => {
      throw Object.assign(new Error(), cause);
    };
    await service.respond(topic, fail, {group: 'g'});
    await assert.rejects(service.request(topic), {
      code: PubSubErrorCodes.REQUEST_FAILED,
      cause,
    });
    assert.equal(service.stats().retries, 0);
  });

  it('rejects when nobody answers in time', async () => {
    const reply = service.request(topic, 1, {timeout: '30ms'});
    await assert.rejects(reply, {code: ErrorCodes.TIMEOUT});
  });

  it('rejects when the client closes in mid-request', async () => {
    await other.respond(topic, () => gate.promise);
    const rejected = assert.rejects(service.request(topic), {
      code: ErrorCodes.CLOSED,
    });
    await until(() => other.stats().delivered === 1);
    await service.close();
    gate.resolve();
    await rejected;
  });
}

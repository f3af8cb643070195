import {ErrorCodes} from '@loopwire/core';
import {Deferred} from '@loopwire/core/async';
import assert from 'node:assert/strict';
import {PubSubErrorCodes} from '../../errors';
import {EngineHarness, range, until} from '../harness';

export function requestTests(harness: EngineHarness): void {
  it('gives each request its own reply', async () => {
    const [client, server] = [harness.service(), harness.service()];
    await server.respond<number>(
      harness.topic('times/{by}'),
      (n, {params}) => ({
        product: n * Number(params.by),
      }),
    );
    const replies = await Promise.all(
      range(200).map(n => client.request(harness.topic('times/3'), n)),
    );
    assert.deepEqual(
      replies,
      range(200).map(n => ({product: n * 3})),
    );
  });

  it('has one member of a group answer', async () => {
    const [one, other] = [harness.service(), harness.service()];
    let calls = 0;
    for (const service of [one, other]) {
      await service.respond(harness.topic('a'), () => ++calls, {group: 'g'});
    }
    for (const n of range(20)) {
      assert.equal(await one.request(harness.topic('a')), n + 1);
    }
  });

  it('shows replies to nobody else', async () => {
    const service = harness.service();
    const inbox = await harness.listen(service, harness.topic('#'));
    await service.respond(harness.topic('a'), () => 'reply');
    assert.equal(await service.request(harness.topic('a'), 'request'), 'reply');
    await service.publish(harness.topic('b'), 'end');
    assert.deepEqual(await inbox.before('end'), ['request']);
  });

  it('rejects with what the responder threw', async () => {
    const service = harness.service();
    const cause = {message: 'gone', code: 'GONE', statusCode: 410};
    const fail = (): never => {
      throw Object.assign(new Error(), cause);
    };
    await service.respond(harness.topic('a'), fail, {group: 'g'});
    await assert.rejects(service.request(harness.topic('a')), {
      code: PubSubErrorCodes.REQUEST_FAILED,
      cause,
    });
    assert.equal(service.stats().retries, 0);
  });

  it('rejects when nobody answers in time', async () => {
    const service = harness.service();
    const reply = service.request(harness.topic('a'), 1, {timeout: '30ms'});
    await assert.rejects(reply, {code: ErrorCodes.TIMEOUT});
  });

  it('rejects when the client closes in mid-request', async () => {
    const [client, server] = [harness.service(), harness.service()];
    const gate = new Deferred();
    await server.respond(harness.topic('a'), () => gate.promise);
    const rejected = assert.rejects(client.request(harness.topic('a')), {
      code: ErrorCodes.CLOSED,
    });
    await until(() => server.stats().delivered === 1);
    await client.close();
    gate.resolve();
    await rejected;
  });
}

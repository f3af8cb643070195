import {expect} from '@loopback/testlab';
import {
  needs,
  RabbitMQServer,
  startRabbitMQ,
  waitFor,
} from '@loopwire/test-support';
import {PubSubErrorCodes} from '../../../service';
import {EngineHarness} from '../../../testing/harness';
import {quorum, usePeer} from '../../fixtures/amqp-peer';

describe('the AMQP engine, on a cluster of three', function (this: Mocha.Suite) {
  this.timeout(300_000);
  needs('rabbitmq');
  const nodes: RabbitMQServer[] = [];
  before(async () => {
    nodes.push(await startRabbitMQ());
    while (nodes.length < 3) nodes.push(await nodes[0].addNode());
  });
  after(async () => {
    for (const node of nodes.reverse()) await node.stop();
  });
  const harness = new EngineHarness(() => ({url: nodes[0].url}));
  const peer = usePeer(() => nodes[0]);

  it('works on with one node down, and takes up its queue when it is back', async () => {
    const [classic, replicated] = [
      harness.topic('classic'),
      harness.topic('quorum'),
    ];
    // A classic queue lives on the node through which it was declared.
    const first = harness.service({url: nodes[2].url});
    await harness.listen(first, classic, {group: 'g'});
    await first.close();
    await peer.channel.assertQueue(harness.root, quorum(20));
    const service = harness.service();
    const stranded = await harness.listen(service, classic, {group: 'g'});
    const served = await harness.listen(service, replicated, {
      queue: harness.root,
    });

    await nodes[2].kill();
    await waitFor(
      () => /out of reach/.test(`${service.health().reason}`),
      60_000,
    );
    expect(service.health().status).to.equal('degraded');
    await service.publish(replicated, 1, {mandatory: true});
    expect(await served.take(1)).to.eql([1]);
    const {code} = await expect(
      service.publish(classic, 1, {mandatory: true}),
    ).to.be.rejected();
    expect(code).to.be.oneOf(
      PubSubErrorCodes.UNROUTED,
      PubSubErrorCodes.PARTLY_REFUSED,
    );

    await nodes[2].start();
    await waitFor(() => service.health().status === 'up', 60_000);
    await service.publish(classic, 2, {mandatory: true});
    expect(await stranded.take(1)).to.eql([2]);
    expect(service.stats().reconnects).to.equal(0);
  });
});

import {expect} from '@loopback/testlab';
import {
  deferred,
  needs,
  RabbitMQServer,
  startRabbitMQ,
  waitFor,
} from '@loopwire/test-support';
import {EngineHarness, range, sorted} from '../../../testing/harness';

describe("the AMQP engine, under RabbitMQ's consumer_timeout", function (this: Mocha.Suite) {
  this.timeout(150_000);
  needs('rabbitmq');
  let broker: RabbitMQServer;
  before(async () => {
    broker = await startRabbitMQ(['consumer_timeout = 3000']);
    // By default it looks once a minute.
    const tick = 'application:set_env(rabbit, channel_tick_interval, 200).';
    await broker.control('eval', tick);
  });
  after(() => broker?.stop());
  const harness = new EngineHarness(() => ({url: broker.url}));

  it('runs each message once, and prefetches no more', async () => {
    const topic = harness.topic('a');
    const service = harness.service();
    const gates = range(20).map(() => deferred());
    const started: number[] = [];
    const work = (n: number): Promise<void> => {
      started.push(n);
      return gates[n].promise;
    };
    await service.subscribe(topic, work, {group: 'g'});
    await harness.publishAll(service, topic, range(20));
    for (const gate of gates.slice(0, 5)) gate.resolve();
    await waitFor(() => harness.failures.length, 60_000);
    expect(harness.failures[0].message).to.match(/timed out/);

    for (const gate of gates.slice(5, 10)) gate.resolve();
    await waitFor(() => started.includes(10), 60_000);
    expect(service.stats().buffered).to.equal(0);
    for (const gate of gates) gate.resolve();
    await waitFor(() => started.length >= 20, 60_000);
    await service.close();
    expect(sorted(started)).to.eql(range(20));
    expect(service.stats().deadLetters).to.equal(0);
  });
});

import {Deferred} from '@loopwire/core/async';
import assert from 'node:assert/strict';
import {PubSubErrorCodes} from '../../errors';
import type {SubscribeOptions} from '../../service/types';
import {EngineHarness, Inbox, range, sorted, until} from '../harness';

const group = 'workers';
const QUICK_CLAIM = {claimAfter: '300ms'};
const POISON = 'poison';

/** Runs group members that crash on `POISON`, and records what they handle. */
class Workers {
  readonly handled = new Set<unknown>();
  crashes = 0;
  private dead = new Inbox();

  constructor(
    private readonly harness: EngineHarness,
    private readonly topics: string[],
    private readonly options: SubscribeOptions,
  ) {}

  /** Makes the groups, and leaves these payloads waiting on each topic. */
  async givenBacklog(...payloads: unknown[][]): Promise<void> {
    const {harness, topics, options} = this;
    const [first, service] = [harness.service(), harness.service()];
    for (const topic of topics) await harness.listen(first, topic, options);
    await first.close();
    const deadLetters = `dead-letter/${harness.topic('#')}`;
    this.dead = await harness.listen(service, deadLetters);
    for (const [index, each] of payloads.entries()) {
      await harness.publishAll(service, topics[index], each);
    }
  }

  /** Starts a member, and another after each crash. */
  async supervise(): Promise<void> {
    const {service, crash} = this.harness.crashable(QUICK_CLAIM);
    const {handled, topics, options} = this;
    const joined = new Deferred();
    let alive = true;
    const work = async (payload: unknown): Promise<void> => {
      await joined.promise;
      // Take a round trip, so that another handler can crash meanwhile.
      await service.publish(this.harness.topic('log'), payload).catch(() => {});
      if (alive && payload !== POISON) return void handled.add(payload);
      if (alive) {
        alive = false;
        this.crashes++;
        crash();
        void this.supervise();
      }
      await new Deferred().promise;
    };
    for (const topic of topics) await service.subscribe(topic, work, options);
    joined.resolve();
  }

  /** Checks that all `good` payloads are handled, and gives the dead letter's headers. */
  async finish(good: number): Promise<Record<string, string>> {
    const {handled, dead} = this;
    await until(() => handled.size + dead.messages.length > good);
    assert.deepEqual(sorted([...handled]), range(good));
    assert.deepEqual(dead.payloads, [POISON]);
    return dead.messages[0].headers;
  }

  /**
   * Closes a member once it holds all `backlog` messages, so that it handles the
   * first and has to hand back every other, `POISON` among them.
   */
  async stopGracefully(backlog: number): Promise<void> {
    // A late hand-back counts as an unanswered delivery, so allow a long drain.
    const service = this.harness.service({...QUICK_CLAIM, drainTimeout: '30s'});
    const gate = new Deferred();
    const work = (n: unknown): Promise<unknown> =>
      gate.promise.then(() => this.handled.add(n));
    await service.subscribe(this.topics[0], work, this.options);
    await until(() => service.stats().buffered === backlog - 1);
    const closed = service.close();
    await until(() => service.stats().brokerSubscriptions === 0);
    gate.resolve();
    await closed;
  }
}

/** `member` gives the subscribe options, as for a queue of a special kind. */
export function crashTests(
  harness: EngineHarness,
  member: () => SubscribeOptions = () => ({group}),
): void {
  const given = (options?: SubscribeOptions, names = ['a']): Workers =>
    new Workers(
      harness,
      names.map(name => harness.topic(name)),
      {...member(), ...options},
    );

  it('is a dead letter after five deliveries, and the rest are handled', async () => {
    const workers = given();
    await workers.givenBacklog([POISON, ...range(10)]);
    await workers.supervise();
    const headers = await workers.finish(10);
    assert.equal(workers.crashes, 5);
    assert.equal(headers['x-error-code'], PubSubErrorCodes.UNANSWERED);
    assert.equal(headers['x-attempts'], '5');
    assert.equal(headers['x-original-topic'], harness.topic('a'));
  });

  for (const [maxDeliveries, concurrency] of [
    [1, 1],
    [2, 1],
    [2, 8],
  ]) {
    it(`charges no neighbour, with maxDeliveries ${maxDeliveries} and concurrency ${concurrency}`, async () => {
      const workers = given({maxDeliveries, concurrency});
      await workers.givenBacklog([POISON, ...range(10)]);
      await workers.supervise();
      await workers.finish(10);
      assert.equal(workers.crashes, maxDeliveries);
    });
  }

  it('charges no neighbour as it goes from one live member to the next', async () => {
    const workers = given({maxDeliveries: 3});
    await workers.givenBacklog([POISON, ...range(10)]);
    await Promise.all(range(3).map(() => workers.supervise()));
    await workers.finish(10);
    assert.equal(workers.crashes, 3);
  });

  it('charges no message of another group in the same process', async () => {
    const workers = given({maxDeliveries: 3}, ['a', 'b']);
    await workers.givenBacklog([POISON], range(10));
    await workers.supervise();
    await workers.finish(10);
  });

  it('is charged nothing for graceful stops', async () => {
    const workers = given({maxDeliveries: 2});
    await workers.givenBacklog([...range(12), POISON]);
    for (const backlog of [13, 12, 11]) await workers.stopGracefully(backlog);
    await workers.supervise();
    await workers.finish(12);
    assert.equal(workers.crashes, 2);
  });
}

import {Deferred, sleep} from '@loopwire/core/async';
import assert from 'node:assert/strict';
import {PubSubErrorCodes} from '../../errors';
import type {PubSubService} from '../../service/pubsub.service';
import type {Message, SubscribeOptions} from '../../service/types';
import {EngineHarness, EngineSuiteOptions, range, until} from '../harness';
import {gate, other, service} from './given';

const group = 'workers';
const QUICK_CLAIM = {claimAfter: '1s'};

type Work = (step: number, key: string) => unknown;

/** Publishes numbered steps for each key, and checks how a group handles them. */
class Steps {
  /** Each key's steps, in the order that their handlers finished. */
  readonly finished = new Map<string, number[]>();
  /** The keys that had two handlers at once. */
  readonly overlaps: string[] = [];
  private readonly running = new Set<string>();
  private readonly sent = new Map<string, number>();

  constructor(private readonly harness: EngineHarness) {}

  get count(): number {
    return [...this.finished.values()].flat().length;
  }

  join(
    member: PubSubService,
    work?: Work,
    options?: SubscribeOptions,
  ): Promise<number> {
    const handle = async (
      step: number,
      {params: {id}}: Message,
    ): Promise<void> => {
      if (this.running.has(id)) this.overlaps.push(id);
      this.running.add(id);
      try {
        await work?.(step, id);
      } finally {
        this.running.delete(id);
      }
      this.finished.set(id, [...(this.finished.get(id) ?? []), step]);
    };
    const filter = this.harness.topic('issues/{id}/+');
    return member.subscribe(filter, handle, {
      group,
      orderBy: '{id}',
      ...options,
    });
  }

  /** Forgets the handlers that were running, as their process is dead. */
  forgetRunning(): void {
    this.running.clear();
  }

  /** One key's steps are on two topics, to show that the key alone counts. */
  async publish(
    from: PubSubService,
    keys: unknown[],
    steps = 1,
  ): Promise<void> {
    const sends = range(steps).flatMap(() =>
      keys.map(key => {
        const step = this.sent.get(`${key}`) ?? 0;
        this.sent.set(`${key}`, step + 1);
        const kind = step % 2 ? 'changed' : 'commented';
        return from.publish(this.harness.topic(`issues/${key}/${kind}`), step);
      }),
    );
    await Promise.all(sends);
  }

  /** Waits until every step is handled, or was a dead letter. */
  async whenHandled(deadLetters = 0): Promise<void> {
    const total = [...this.sent.values()].reduce((a, b) => a + b, 0);
    const distinct = (): number =>
      [...this.finished.values()].reduce(
        (sum, it) => sum + new Set(it).size,
        0,
      );
    await until(() => distinct() + deadLetters >= total);
  }

  async assertInOrder(): Promise<void> {
    await this.whenHandled();
    assert.deepEqual(this.overlaps, []);
    for (const [key, steps] of this.sent) {
      assert.deepEqual(this.finished.get(key), range(steps), `key ${key}`);
    }
  }
}

/** Takes a time that varies by step and key, so that an unordered group would mix them. */
const uneven: Work = (step, key) => sleep((step * 7 + Number(key) * 3) % 4);

export function orderingTests(
  harness: EngineHarness,
  engine: EngineSuiteOptions,
): void {
  let steps: Steps;
  beforeEach(() => (steps = new Steps(harness)));

  it("keeps each key's order across members and retries", async () => {
    const failed = new Set<string>();
    const flaky: Work = async (step, key) => {
      await uneven(step, key);
      if ((step + Number(key)) % 5 || failed.has(`${key} ${step}`)) return;
      failed.add(`${key} ${step}`);
      throw new Error('not yet');
    };
    for (const member of [service, service, other]) {
      await steps.join(member, flaky, {concurrency: 4, retry: ['5ms']});
    }
    await steps.publish(other, range(10), 30);
    await steps.assertInOrder();
    assert.equal(failed.size, 60);
    assert.deepEqual(harness.failures, []);
  });

  it('runs different keys at once, up to `concurrency`', async () => {
    const started: string[] = [];
    await steps.join(service, (_, key) => (started.push(key), gate.promise), {
      concurrency: 3,
    });
    await steps.publish(other, ['a'], 40);
    await steps.publish(other, ['b', 'c', 'd']);
    await until(() => started.length === 3 && service.stats().buffered === 1);
    assert.deepEqual(started, ['a', 'b', 'c']);
    gate.resolve();
    await steps.assertInOrder();
  });

  it('goes on with other keys while many wait for a retry', async () => {
    const work: Work = (_, key) => assert(key === 'good');
    await steps.join(service, work, {retry: ['1h']});
    await steps.publish(other, range(40), 5);
    await steps.publish(other, ['good'], 20);
    await until(() => steps.count === 20);
    assert.deepEqual([...steps.finished], [['good', range(20)]]);
    assert.equal(service.stats().delivered, 60);
    await service.unsubscribe(harness.topic('issues/+/+'));
  });

  it('goes on with a key once its message is a dead letter', async () => {
    await steps.join(service, step => assert(step !== 1), {retry: ['1ms']});
    await steps.publish(other, ['a'], 4);
    await steps.whenHandled(1);
    assert.deepEqual(steps.finished.get('a'), [0, 2, 3]);
    assert.equal(service.stats().deadLetters, 1);
  });

  it('takes the key from all the levels named, decoded, and from no other', async () => {
    const started: unknown[] = [];
    await service.subscribe(
      harness.topic('{tenant}/{kind}/{id}'),
      name => (started.push(name), gate.promise),
      {group, orderBy: 'issue { id } of {tenant}', concurrency: 9},
    );
    for (const rest of ['a/x/é', 'a/y/é', 'a/x/%C3%A9', 'b/x/é', 'a/x/2']) {
      await service.publish(harness.topic(rest), rest);
    }
    await until(() => started.length >= 3);
    assert.deepEqual(started, ['a/x/é', 'b/x/é', 'a/x/2']);
    gate.resolve();
    await until(() => started.length === 5);
    assert.deepEqual(started.slice(3), ['a/y/é', 'a/x/%C3%A9']);
  });

  it('keeps the order while members are added and stopped', async () => {
    const options = {concurrency: 3, maxDeliveries: 2};
    let member = service;
    await steps.join(member, uneven, options);
    for (const round of range(4)) {
      await steps.publish(other, range(6), 20);
      await until(() => steps.count > round * 120);
      const next = harness.service();
      await steps.join(next, uneven, options);
      await member.close();
      member = next;
    }
    await steps.assertInOrder();
    assert.deepEqual(harness.failures, []);
  });

  it('keeps the order in an iterator', async () => {
    const iterator = service.messages<number>(harness.topic('issues/{id}/+'), {
      group,
      orderBy: '{id}',
    });
    await iterator.ready;
    await steps.publish(other, ['a', 'b'], 5);
    const seen: Record<string, number[]> = {a: [], b: []};
    for await (const {payload, params} of iterator) {
      seen[params.id].push(payload);
      if (seen.a.length + seen.b.length === 10) break;
    }
    assert.deepEqual(seen, {a: range(5), b: range(5)});
  });

  it('loses nothing while members disagree, says so, and is in order after', async () => {
    await steps.join(service, uneven, {orderBy: undefined, concurrency: 4});
    await steps.join(other, uneven, {concurrency: 4});
    await harness.failure(PubSubErrorCodes.MEMBERS_DISAGREE);
    await steps.publish(other, range(3), 40);
    await until(() => steps.count > 30);
    await service.close();
    await steps.whenHandled();
    assert.equal(steps.count, 120);
    steps.overlaps.length = 0;
    await steps.publish(other, [7, 8], 30);
    await steps.publish(other, range(3));
    await steps.whenHandled();
    assert.deepEqual(steps.overlaps, []);
    assert.deepEqual(
      [steps.finished.get('7'), steps.finished.get('8')],
      [range(30), range(30)],
    );
  });

  it('gives a member without `orderBy` all that an ordered one leaves', async () => {
    await steps.join(service, () => gate.promise);
    await steps.publish(other, ['a', 'b'], 20);
    await until(() => service.stats().buffered === 1);
    await steps.join(other, undefined, {orderBy: undefined});
    const closed = service.close();
    gate.resolve();
    await closed;
    await steps.whenHandled();
    assert.equal(steps.count, 40);
  });

  it('follows a new template once the members with the old one have left', async () => {
    const filter = harness.topic('issues/{id}/{kind}');
    await service.subscribe(filter, () => {}, {group, orderBy: '{kind}'});
    const started: string[] = [];
    await steps.join(other, (_, key) => (started.push(key), gate.promise), {
      concurrency: 9,
    });
    await service.close();
    await steps.publish(other, ['a', 'b', 'c'], 1);
    await until(() => started.length === 3);
    gate.resolve();
    await steps.assertInOrder();
  });

  if (engine.capabilities.durable) durableOrderingTests(harness, () => steps);
}

function durableOrderingTests(
  harness: EngineHarness,
  given: () => Steps,
): void {
  /** Starts a member that crashes where `isFatal` says, and another after each crash. */
  async function supervise(
    isFatal: Work,
    options: SubscribeOptions,
    crashes = {count: 0},
  ): Promise<{count: number}> {
    const {service: member, crash} = harness.crashable(QUICK_CLAIM);
    let isAlive = true;
    const work: Work = async (step, key) => {
      await uneven(step, key);
      if (isAlive && isFatal(step, key)) {
        isAlive = false;
        crashes.count++;
        crash();
        given().forgetRunning();
        void supervise(isFatal, options, crashes);
      }
      if (!isAlive) await new Deferred().promise;
    };
    await given().join(member, work, options);
    return crashes;
  }

  it('orders the backlog of a group that had no `orderBy`', async () => {
    const steps = given();
    await steps.join(service, () => gate.promise, {orderBy: undefined});
    await steps.publish(other, range(4), 25);
    await until(() => service.stats().buffered === 15);
    const closed = service.close();
    await until(() => service.stats().brokerSubscriptions === 0);
    gate.resolve();
    await closed;
    await steps.join(other, uneven, {concurrency: 8});
    await steps.join(harness.service(), uneven, {concurrency: 8});
    await steps.assertInOrder();
  });

  it('lets no step overtake one that a crash has left unhandled', async () => {
    const steps = given();
    const fatal = new Set(['1 5', '3 12']);
    const crashes = await supervise(
      (step, key) => fatal.delete(`${key} ${step}`),
      {concurrency: 4},
    );
    await steps.publish(other, range(4), 20);
    await steps.whenHandled();
    assert.equal(crashes.count, 2);
    assert.deepEqual(steps.overlaps, []);
    // A step whose acknowledgement died with its process comes again.
    for (const handled of steps.finished.values()) {
      assert.deepEqual([...new Set(handled)], range(20));
    }
  });

  it('makes a dead letter of a step that always crashes, and of no other', async () => {
    const steps = given();
    const dead = await harness.listen(
      other,
      `dead-letter/${harness.topic('#')}`,
    );
    const isFatal: Work = (step, key) => key === '1' && step === 1;
    const crashes = await supervise(isFatal, {
      concurrency: 3,
      maxDeliveries: 3,
    });
    await steps.publish(other, range(3), 5);
    await steps.whenHandled(1);
    await dead.take(1);
    assert.equal(crashes.count, 3);
    assert.deepEqual([...new Set(steps.finished.get('1'))], [0, 2, 3, 4]);
    assert.deepEqual(
      dead.messages.map(it => it.headers['x-error-code']),
      [PubSubErrorCodes.UNANSWERED],
    );
  });

  it('charges a crash to no later step of its key, even with `maxDeliveries: 1`', async () => {
    const steps = given();
    await other.unsubscribe(await steps.join(other));
    await steps.publish(other, ['1'], 6);
    await supervise(step => step === 0, {concurrency: 4, maxDeliveries: 1});
    await steps.whenHandled(1);
    assert.deepEqual(steps.finished.get('1'), [1, 2, 3, 4, 5]);
  });

  it('charges no crash to a step that only fails, and waits for its retry', async () => {
    const steps = given();
    const dead = await harness.listen(
      other,
      `dead-letter/${harness.topic('#')}`,
    );
    await other.unsubscribe(await steps.join(other));
    await steps.publish(other, ['0', '1']);
    const isFatal: Work = (_, key) =>
      key === '1' ? true : assert.fail('no way');
    await supervise(isFatal, {maxDeliveries: 3, retry: ['200ms']});
    await dead.take(2);
    const codes = dead.messages.map(
      it => `${it.topic.split('/').at(-2)} ${it.headers['x-error-code']}`,
    );
    assert.deepEqual(codes.sort(), [
      '0 ERR_ASSERTION',
      `1 ${PubSubErrorCodes.UNANSWERED}`,
    ]);
  });

  it('does not retry a step that another member has since handled', async () => {
    const steps = given();
    const {service: cutOff, crash} = harness.crashable(QUICK_CLAIM);
    let attempts = 0;
    const failOnce = async (): Promise<void> => {
      if (++attempts > 1) return;
      await gate.promise;
      throw new Error('not yet');
    };
    await steps.join(cutOff, failOnce, {retry: ['1ms']});
    await steps.publish(other, ['a'], 3);
    await until(() => attempts === 1);
    crash();
    steps.forgetRunning();
    await steps.join(harness.service(QUICK_CLAIM));
    await steps.whenHandled();
    gate.resolve();
    // A retry would have begun before this much later timer.
    await sleep(50);
    assert.equal(attempts, 1);
    await steps.assertInOrder();
  });
}

import {expect} from '@loopback/testlab';
import {deferred} from '@loopwire/test-support';
import {getEventListeners} from 'node:events';
import {setImmediate as nextTurn} from 'node:timers/promises';
import {PubSubErrorCodes, withFilter} from '../../../service';
import {EngineHarness, range} from '../../../testing/harness';

const overflow = {code: PubSubErrorCodes.OVERFLOW};
const done = {value: undefined, done: true};

describe('iterators and buffers', () => {
  const harness = new EngineHarness(() => ({}));

  it('answers several next() calls in order', async () => {
    const service = harness.service();
    const iterator = service.asyncIterator(['a', '+']);
    const steps = Promise.all(range(3).map(() => iterator.next()));
    await harness.publishAll(service, 'a', [1, 2]);
    await iterator.return();
    expect((await steps).map(step => step.value)).to.eql([1, 2, undefined]);
  });

  it('ends a waiting read on abort, and leaves the signal clean', async () => {
    const stop = new AbortController();
    const {signal} = stop;
    const service = harness.service();
    await service.unsubscribe(await service.subscribe('a', () => {}, {signal}));
    expect(getEventListeners(signal, 'abort')).to.eql([]);
    const waiting = service.messages('a', {signal}).next();
    stop.abort();
    expect(await waiting).to.eql(done);
    await expect(harness.listen(service, 'a', {signal})).to.be.rejectedWith({
      name: 'AbortError',
    });
    expect(service.stats().subscriptions).to.equal(0);
  });

  it('gives what it holds and then throws, when it overflows', async () => {
    const service = harness.service();
    const iterator = service.asyncIterator('a', {maxBuffer: 2});
    await harness.publishAll(service, 'a', range(5));
    expect(service.stats().subscriptions).to.equal(0);
    expect((await iterator.next()).value).to.equal(0);
    expect((await iterator.next()).value).to.equal(1);
    await expect(iterator.next()).to.be.rejectedWith(overflow);
    expect(await iterator.next()).to.eql(done);
  });

  for (const [policy, kept] of [
    ['drop-oldest', [3, 4]],
    ['drop-newest', [0, 1]],
  ] as const) {
    it(`counts and reports what "${policy}" drops`, async () => {
      const service = harness.service({maxBuffer: 2});
      const iterator = service.asyncIterator('a', {overflow: policy});
      await harness.publishAll(service, 'a', range(5));
      await service.close();
      const read = [];
      for await (const n of iterator) read.push(n);
      expect(read).to.eql(kept);
      expect(service.stats().dropped).to.equal(3);
      expect(harness.failures).to.containDeep([overflow]);
    });
  }

  it("bounds a slow handler's buffer", async () => {
    const service = harness.service({maxBuffer: 3});
    const gate = deferred();
    let gaps = 0;
    await service.subscribe('a', () => gate.promise, {onGap: () => gaps++});
    for (const n of range(10)) await service.publish('a', n);
    expect(service.stats()).to.containEql({buffered: 3, dropped: 6});
    expect(harness.failures).to.containDeep([overflow]);
    expect(gaps).to.equal(6);
    gate.resolve();
  });

  describe('withFilter', () => {
    it("passes a resolver's arguments to the filter", async () => {
      const service = harness.service();
      const resolver = withFilter(
        async () => service.asyncIterator<number>('a'),
        async (n: number, args: {above: number}) => n > args.above,
      );
      const iterator = resolver(undefined, {above: 2});
      await iterator.ready;
      const steps = Promise.all([iterator.next(), iterator.next()]);
      await harness.publishAll(service, 'a', range(5));
      expect((await steps).map(step => step.value)).to.eql([3, 4]);
    });

    it('unsubscribes at once while a read is waiting', async () => {
      const service = harness.service();
      const iterator = withFilter(service.asyncIterator('a'), () => false);
      const waiting = iterator.next();
      await service.publish('a', 1);
      await iterator.return();
      expect(await waiting).to.eql(done);
      expect(service.stats().subscriptions).to.equal(0);
    });

    it("ends with the filter's own error", async () => {
      const service = harness.service();
      const iterator = withFilter(service.asyncIterator('a'), () => {
        throw new Error('broken');
      });
      await service.publish('a', 1);
      await expect(iterator.next()).to.be.rejectedWith('broken');
      expect(service.stats().subscriptions).to.equal(0);
    });

    it('keeps memory flat while it rejects a million messages', async () => {
      const service = harness.service();
      const iterator = withFilter(service.asyncIterator('a'), n => n === 'yes');
      const waiting = iterator.next();
      const heapAfter = async (thousands: number) => {
        for (let i = 0; i < thousands; i++) {
          for (let n = 0; n < 1000; n++) void service.publish('a', n);
          await nextTurn();
        }
        gc!();
        return process.memoryUsage().heapUsed;
      };
      await iterator.ready;
      const before = await heapAfter(10);
      expect((await heapAfter(1000)) - before).to.be.below(4_000_000);
      await service.publish('a', 'yes');
      expect((await waiting).value).to.equal('yes');
    });
  });
});

import {expect} from '@loopback/testlab';
import {deferred, waitFor} from '@loopwire/test-support';
import {EventEmitter, getEventListeners} from 'node:events';
import {PubSubAsyncIterator, PubSubErrorCodes} from '../..';
import {EmitterRepository} from '../fixtures/own-strategy';

describe('PubSubAsyncIterator', () => {
  const DONE = {done: true, value: undefined};
  let bus: EventEmitter;
  let engine: EmitterRepository;
  beforeEach(() => {
    bus = new EventEmitter();
    engine = new EmitterRepository({bus});
  });

  it('keeps what arrives before the first read, and ends at a break', async () => {
    const iterator = new PubSubAsyncIterator<number>(engine, ['a', 'b', 'a']);
    await iterator.ready;
    bus.emit('a', 0);
    bus.emit('b', 1);
    const read = [];
    for await (const n of iterator) if (read.push(n) === 2) break;
    expect(read).to.eql([0, 1]);
    expect(bus.eventNames()).to.eql([]);
  });

  it('answers waiting reads in order, and ends the rest', async () => {
    const iterator = engine.asyncIterator('a');
    const reads = [iterator.next(), iterator.next()];
    bus.emit('a', 'x');
    await expect(iterator.throw(new Error('stop'))).to.be.rejectedWith('stop');
    expect(await Promise.all(reads)).to.eql([{done: false, value: 'x'}, DONE]);
  });

  it('is released by its signal without ever being read', async () => {
    const controller = new AbortController();
    const {signal} = controller;
    await engine.asyncIterator('a', {signal}).ready;
    controller.abort();
    await waitFor(() => bus.eventNames().length === 0);
    expect(getEventListeners(signal, 'abort')).to.eql([]);
    expect(await engine.asyncIterator('a', {signal}).next()).to.eql(DONE);
    expect(bus.eventNames()).to.eql([]);
  });

  it('releases a subscription that is acknowledged after return()', async () => {
    const id = deferred<number>();
    const released: unknown[] = [];
    const slow = {
      subscribe: () => id.promise,
      unsubscribe: (n: unknown) => void released.push(n),
    };
    const returned = new PubSubAsyncIterator(slow, 'a').return();
    id.resolve(7);
    await returned;
    expect(released).to.eql([7]);
  });

  it('throws after what it holds when its buffer overflows', async () => {
    const iterator = engine.asyncIterator('a', {maxBuffer: 1});
    bus.emit('a', 1);
    bus.emit('a', 2);
    expect((await iterator.next()).value).to.equal(1);
    await expect(iterator.next()).to.be.rejectedWith({
      code: PubSubErrorCodes.OVERFLOW,
    });
    expect(await iterator.next()).to.eql(DONE);
    expect(bus.eventNames()).to.eql([]);
  });

  it("throws an engine's refusal, and releases the other triggers", async () => {
    const subscribe = engine.subscribe.bind(engine);
    engine.subscribe = (trigger, onMessage) => {
      if (trigger === 'bad') throw new Error('refused');
      return subscribe(trigger, onMessage);
    };
    await expect(engine.asyncIterator(['a', 'bad']).next()).to.be.rejectedWith(
      'refused',
    );
    await waitFor(() => bus.eventNames().length === 0);
  });
});

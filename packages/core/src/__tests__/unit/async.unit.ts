import {expect, sinon} from '@loopback/testlab';
import {getEventListeners} from 'node:events';
import {
  Condition,
  Deadline,
  Deferred,
  Mutex,
  PendingWork,
  Reconnector,
  repeat,
  RetryLoop,
  sleep,
  untilAborted,
  waitAtMost,
} from '../../async';

describe('async', () => {
  const never = new Promise<never>(() => {});
  let clock: sinon.SinonFakeTimers;
  beforeEach(() => (clock = sinon.useFakeTimers()));
  afterEach(() => sinon.restore());

  describe('a deadline', () => {
    for (const millis of [1, 7, 15, 250, 3_600_001]) {
      it(`expires at ${millis} ms, and no sooner`, () => {
        const expire = sinon.spy();
        new Deadline(millis, expire);
        clock.tick(millis - 1);
        expect(expire.callCount).to.equal(0);
        clock.tick(1);
        expect(expire.callCount).to.equal(1);
        expect(clock.countTimers()).to.equal(0);
      });
    }

    it('charges one tick for a stall of the process', () => {
      const expire = sinon.spy();
      const deadline = new Deadline(1000, expire);
      (clock as unknown as {jump(millis: number): void}).jump(5000);
      expect(expire.callCount).to.equal(0);
      expect(deadline.elapsed).to.equal(100);
    });

    it('gives its whole time again after a restart', () => {
      const expire = sinon.spy();
      const deadline = new Deadline(1000, expire);
      clock.tick(950);
      deadline.restart();
      clock.tick(999);
      expect(expire.callCount).to.equal(0);
      clock.tick(101);
      expect(expire.callCount).to.equal(1);
    });

    it('can restart from its last tick, and tells how long each tick is', () => {
      const [expire, hasProgressed] = [sinon.spy(), sinon.stub()];
      const deadline = new Deadline(1000, expire, {hasProgressed});
      clock.tick(950);
      deadline.restartFromLastTick();
      clock.tick(949);
      expect(expire.callCount).to.equal(0);
      clock.tick(1);
      expect(expire.callCount).to.equal(1);
      sinon.assert.alwaysCalledWithExactly(hasProgressed, 100);
    });

    it('limits only a silence when it can see progress', () => {
      const expire = sinon.spy();
      new Deadline(100, expire, {hasProgressed: () => Date.now() <= 500});
      clock.tick(599);
      expect(expire.callCount).to.equal(0);
      clock.tick(1);
      expect(expire.callCount).to.equal(1);
    });
  });

  describe('waiting', () => {
    it('tells whether work settled in time, and never rejects', async () => {
      expect(await waitAtMost(Promise.reject(new Error('no')), 9)).to.be.true();
      expect(clock.countTimers()).to.equal(0);
      const late = waitAtMost(never, 9);
      clock.tick(9);
      expect(await late).to.be.false();
    });

    it('ends at an abort, and leaves no timer or listener', async () => {
      const controller = new AbortController();
      const {signal} = controller;
      expect(await untilAborted(Promise.resolve(1), signal)).to.equal(1);
      const slept = sleep(5, {signal});
      await clock.tickAsync(5);
      expect(await slept).to.be.true();
      expect(getEventListeners(signal, 'abort')).to.be.empty();

      const waits = [sleep(50, {signal}), new Condition().wait(50, signal)];
      const raced = untilAborted(never, signal);
      controller.abort(new Error('stopped'));
      expect(await Promise.all(waits)).to.eql([false, false]);
      await expect(raced).to.be.rejectedWith('stopped');
      expect(clock.countTimers()).to.equal(0);
    });

    it('drains work that succeeds or fails', async () => {
      const pending = new PendingWork();
      const [first, second] = [new Deferred(), new Deferred()];
      void pending.track(first.promise);
      void pending.track(second.promise);
      const [impatient, patient] = [pending.drain(10), pending.drain()];
      first.resolve();
      await clock.tickAsync(10);
      expect(await impatient).to.be.false();
      second.reject(new Error('no'));
      expect(await patient).to.be.true();
    });

    it('lets the next holder in after one that fails', async () => {
      const mutex = new Mutex();
      const gate = new Deferred();
      const first = mutex.run(() => gate.promise).catch(() => {});
      const second = sinon.stub().resolves();
      const done = mutex.run(second);
      await clock.tickAsync(1);
      expect(second.callCount).to.equal(0);
      gate.reject(new Error('no'));
      await Promise.all([first, done]);
      expect(second.callCount).to.equal(1);
    });

    it('never overlaps the runs of a repeated task', async () => {
      const task = sinon.spy(() => sleep(25));
      const stop = repeat(10, task);
      await clock.tickAsync(45);
      expect(task.callCount).to.equal(2);
      const stopped = stop().then(() => Date.now());
      await clock.tickAsync(100);
      expect(await stopped).to.equal(65);
      expect(task.callCount).to.equal(2);
    });
  });

  describe('a reconnector', () => {
    function given(connect: () => Promise<void>) {
      sinon.stub(Math, 'random').returns(0);
      const attempts: {at: number; signal: AbortSignal}[] = [];
      const onLost = sinon.spy();
      const reconnector = new Reconnector({
        firstDelay: 100,
        maxDelay: 400,
        onLost,
        connect(signal) {
          attempts.push({at: Date.now(), signal});
          return connect();
        },
      });
      return {reconnector, attempts, onLost};
    }

    it('doubles its delay up to the limit, until it is stopped', async () => {
      const {reconnector, attempts} = given(sinon.stub().rejects());
      await reconnector.connect();
      await clock.tickAsync(1100);
      expect(attempts.map(({at}) => at)).to.eql([0, 100, 300, 700, 1100]);
      reconnector.stop();
      expect(clock.countTimers()).to.equal(0);
    });

    it('ignores news of an older connection', async () => {
      const {reconnector, attempts, onLost} = given(async () => {});
      await reconnector.connect();
      reconnector.lose(attempts[0].signal, new Error('broken'));
      await clock.tickAsync(100);
      reconnector.lose(attempts[0].signal, new Error('late news'));
      expect(attempts.map(({signal}) => signal.aborted)).to.eql([true, false]);
      expect(onLost.callCount).to.equal(1);
    });

    it('backs off until a connection has lasted', async () => {
      const {reconnector, attempts} = given(async () => {});
      await reconnector.connect();
      for (const wait of [100, 200, 5000, 100]) {
        reconnector.lose(reconnector.signal, new Error('broken'));
        await clock.tickAsync(wait);
      }
      expect(attempts.map(({at}) => at)).to.eql([0, 100, 300, 700, 5400]);
    });

    it('lets a graceful close finish before it aborts', async () => {
      const {reconnector, attempts} = given(async () => {});
      await reconnector.connect();
      reconnector.stop(sleep(10));
      await clock.tickAsync(9);
      expect(attempts[0].signal.aborted).to.be.false();
      await clock.tickAsync(1);
      expect(attempts[0].signal.aborted).to.be.true();
    });
  });

  describe('a retry loop', () => {
    it('tries again after the pause that its owner asks for', async () => {
      const times: number[] = [];
      const loop = new RetryLoop({
        async runBatch() {
          if (times.push(Date.now()) < 3) throw new Error('down');
        },
        onFailure: (_error, failures) => failures * 100,
      });
      loop.wake();
      await clock.tickAsync(10);
      loop.start();
      await clock.tickAsync(50);
      loop.wake();
      expect(loop.lastError).to.have.property('message', 'down');
      await clock.tickAsync(1000);
      expect(times).to.eql([10, 110, 310]);
      expect([loop.failures, loop.lastError]).to.eql([0, undefined]);
    });

    it('runs one batch at a time, across a stop and a start', async () => {
      const times: number[] = [];
      const loop: RetryLoop = new RetryLoop({
        async runBatch() {
          if (times.push(Date.now()) < 3) loop.wake();
          await sleep(100);
        },
        onFailure: () => {},
      });
      loop.start();
      loop.wake();
      loop.stop();
      loop.start();
      const idleAt = loop.whenIdle().then(() => Date.now());
      await clock.tickAsync(1000);
      expect(times).to.eql([0, 100, 200]);
      expect(await idleAt).to.equal(300);
    });

    it('leaves no timer when it is stopped in a pause', async () => {
      const runBatch = sinon.stub().rejects();
      const loop = new RetryLoop({runBatch, onFailure: () => 60_000});
      loop.start();
      loop.wake();
      await clock.tickAsync(1);
      loop.stop();
      await loop.whenIdle();
      expect([runBatch.callCount, clock.countTimers()]).to.eql([1, 0]);
    });
  });
});

import {expect} from '@loopback/testlab';
import {deferred} from '@loopwire/test-support';
import {AsyncLocalStorage} from 'node:async_hooks';
import {EventEmitter} from 'node:events';
import {InProcessEngine, PubSubErrorCodes} from '../../../service';
import {testPubSubEngine} from '../../../testing';
import {EngineHarness, range} from '../../../testing/harness';
import {CAPABILITIES} from '../../fixtures/capabilities';

describe('the in-process engine', () => {
  let engine: InProcessEngine;
  beforeEach(() => (engine = new InProcessEngine()));

  testPubSubEngine('in process', {
    capabilities: CAPABILITIES.inProcess,
    options: () => ({engine}),
  });

  describe('on its own', () => {
    const harness = new EngineHarness(() => ({}));
    const expired = {code: PubSubErrorCodes.SINCE_EXPIRED};

    it('replays to the edge of its ring, and no further', async () => {
      const service = harness.service({maxHistory: 3});
      const start = new Date();
      const all = await harness.listen(service, 'a');
      await harness.publishAll(service, 'a', range(1002));
      const [first, second] = all.messages.slice(-5);
      const inbox = await harness.listen(service, 'a', {since: second.id});
      expect(await inbox.take(3)).to.eql([999, 1000, 1001]);
      for (const since of [first.id, start]) {
        await expect(harness.listen(service, 'a', {since})).rejectedWith(
          expired,
        );
      }
      const later = harness.listen(harness.service(), 'a', {since: second.id});
      await expect(later).to.be.rejectedWith(expired);
    });

    it('tells of a gap when asked for a time before it was made', async () => {
      const service = harness.service();
      const gaps: string[] = [];
      const times = {earlier: `${Date.now() - 60_000}`, own: new Date()};
      await service.publish('a', 1);
      for (const [name, since] of Object.entries(times)) {
        const onGap = () => void gaps.push(name);
        const inbox = await harness.listen(service, 'a', {since, onGap});
        expect(await inbox.take(1)).to.eql([1]);
      }
      expect(gaps).to.eql(['earlier']);
      expect(harness.failures).to.eql([]);
      await harness.listen(service, 'a', {since: times.earlier});
      await harness.failure(PubSubErrorCodes.MESSAGES_LOST);
    });

    it('bounds its ring by size too', async () => {
      const service = harness.service();
      const since = new Date();
      await harness.publishAll(
        service,
        'a',
        Array(17).fill('x'.repeat(2 ** 20)),
      );
      await expect(harness.listen(service, 'a', {since})).rejectedWith(expired);
    });

    it('keeps the order when a handler publishes', async () => {
      const service = harness.service();
      await service.subscribe('first', () => service.publish('second', 2));
      const inbox = await harness.listen(service, '+');
      await service.publish('first', 1);
      expect(await inbox.take(2)).to.eql([1, 2]);
    });

    it("keeps the publisher's async context from the handler", async () => {
      const service = harness.service();
      const user = new AsyncLocalStorage<string>();
      const seen = deferred<string | undefined>();
      await service.subscribe('a', () => seen.resolve(user.getStore()));
      await user.run('alice', () => service.publish('a', 1));
      expect(await seen.promise).to.be.undefined();
      user.disable();
    });

    it('refuses a publish while a group is too far behind', async () => {
      const service = harness.service();
      const gate = deferred();
      await service.subscribe('a', () => gate.promise, {
        group: 'g',
        prefetch: 1,
      });
      for (let n = 0; n <= 100_000; n++) await service.publish('a', n);
      await expect(service.publish('a', 0)).to.be.rejectedWith({
        code: PubSubErrorCodes.OVERFLOW,
      });
      gate.resolve();
      await service.close();
      expect(service.stats().delivered).to.equal(100_001);
    });

    it('shares an EventEmitter both ways, without an echo', async () => {
      const eventEmitter = new EventEmitter();
      const service = harness.service({eventEmitter});
      const heard: unknown[] = [];
      eventEmitter.on('/a', () => {
        throw new Error('a broken listener');
      });
      eventEmitter.on('/a', payload => heard.push(payload));
      const exact = await harness.listen(service, '/a');
      const member = await harness.listen(service, '/b', {group: 'g'});
      const wide = await harness.listen(service, '#');
      await service.publish('/a', {n: 1});
      eventEmitter.emit('/b', {n: 2});
      await service.publish('error', 3);
      expect(heard).to.eql([{n: 1}]);
      expect(harness.failures).to.have.length(1);
      eventEmitter.removeListener(
        '/a',
        eventEmitter.listeners('/a')[0] as never,
      );
      eventEmitter.emit('/a', 'emitted');
      expect(await exact.take(2)).to.eql([{n: 1}, 'emitted']);
      expect(await member.take(1)).to.eql([{n: 2}]);
      expect(wide.payloads).to.eql([{n: 1}, 3]);
      await service.close();
      expect(eventEmitter.eventNames()).to.eql(['/a']);
      expect(eventEmitter.listenerCount('/a')).to.equal(1);
    });
  });
});

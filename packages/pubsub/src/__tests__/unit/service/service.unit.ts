import {expect} from '@loopback/testlab';
import {ErrorCodes, LoopwireError} from '@loopwire/core';
import {deferred} from '@loopwire/test-support';
import {EventEmitter} from 'node:events';
import {
  InProcessEngine,
  PubSubErrorCodes,
  PubSubService,
} from '../../../service';
import {EngineHarness, range, until} from '../../../testing/harness';

const forbidden = {code: PubSubErrorCodes.FORBIDDEN};
const overflow = {code: PubSubErrorCodes.OVERFLOW};
const code = ErrorCodes.INVALID_OPTION;

describe('PubSubService', () => {
  const harness = new EngineHarness(() => ({}));

  describe('options', () => {
    it('names a bad option of the service', () => {
      const cases: Array<[object, RegExp]> = [
        [{ulr: 'x'}, /"ulr" is unknown/],
        [{url: 'kafka://a'}, /"url" must be a URL/],
        [{timeout: 'soon'}, /"timeout"/],
        [{routes: {a: {url: 'x'}}}, /"routes.a.url"/],
        [{url: 'mqtt://a', eventEmitter: new EventEmitter()}, /cannot go with/],
      ];
      for (const [options, message] of cases) {
        expect(() => new PubSubService(options)).to.throw({code, message});
      }
    });

    it('takes options as the environment gives them', () => {
      const capabilities = (options: object) =>
        new PubSubService(options).capabilities();
      expect(capabilities({url: ' REDIS://a ', timeout: '5'}).durable).true();
      expect(capabilities({url: '', maxBuffer: '10'}).replay).to.be.true();
      expect(capabilities({url: 'wss://a', protocolVersion: '4'})).containEql({
        headers: false,
        retain: true,
      });
    });

    it('names a bad option of a call', async () => {
      const service = harness.service();
      const cases: Array<[Promise<unknown>, RegExp]> = [
        [service.publish('a', 1, {headers: {a: 'b\r\nc'}}), /"headers.a"/],
        [service.publish('a', 1, {headers: {'loopwire-id': 'b'}}), /reserved/],
        [service.publish('a', 1, {headers: {a: 'b'.repeat(2e4)}}), /16384/],
        [
          harness.listen(service, 'a', {group: 'g', since: 'x'}),
          /"since" cannot/,
        ],
        [harness.listen(service, 'a', {since: new Date(NaN)}), /"since" must/],
        [harness.listen(service, 'a', {concurrency: 0}), /"concurrency"/],
        [
          harness.listen(service, 'a', {maxDeliveries: 3}),
          /"maxDeliveries".*group/,
        ],
        [
          harness.listen(service, 'a', {group: 'g', maxDeliveries: 0}),
          /"maxDeliveries"/,
        ],
        [
          harness.listen(service, 'a', {
            group: 'g',
            maxDeliveries: 1,
            prefetch: 2,
          }),
          /"prefetch" cannot be above/,
        ],
      ];
      await Promise.all(
        cases.map(([call, message]) =>
          expect(call).rejectedWith({code, message}),
        ),
      );
    });

    it('bounds subscriptions and requests', async () => {
      const service = harness.service({maxSubscriptions: 1, maxPending: 1});
      await harness.listen(service, 'a');
      await expect(harness.listen(service, 'b')).to.be.rejectedWith(overflow);
      const stop = new AbortController();
      const first = service.request('a', 1, {signal: stop.signal});
      await expect(service.request('a', 2)).to.be.rejectedWith(overflow);
      stop.abort();
      await expect(first).to.be.rejectedWith({name: 'AbortError'});
    });
  });

  describe('authorize', () => {
    it('can refuse each kind of call, and sees its context', async () => {
      const asked: unknown[] = [];
      const service = harness.service({
        authorize: async (...args) => asked.push(args) < 0,
      });
      const options = {context: 'bob'};
      const iterator = service.asyncIterator('d', options);
      await Promise.all(
        [
          service.publish('a', 1, options),
          service.request('b', 1, options),
          service.respond('c/{id}', () => 1, options),
          iterator.ready,
          iterator.next(),
        ].map(call => expect(call).to.be.rejectedWith(forbidden)),
      );
      expect(asked).to.eql([
        ['subscribe', 'd', 'bob'],
        ['publish', 'a', 'bob'],
        ['publish', 'b', 'bob'],
        ['subscribe', 'c/+', 'bob'],
      ]);
      expect(service.stats()).to.containEql({published: 0, subscriptions: 0});
    });

    it('refuses unless the answer is true, and passes on an error', async () => {
      const vague = harness.service({authorize: () => undefined as never});
      await expect(vague.publish('a', 1)).to.be.rejectedWith(forbidden);
      const own = new Error('mine');
      const strict = harness.service({authorize: () => Promise.reject(own)});
      expect(await harness.listen(strict, 'a').catch(e => e)).to.equal(own);
    });

    it('keeps the order when answers come out of order', async () => {
      const slow = deferred<boolean>();
      const service = harness.service({
        authorize: (_action, _topic, wait) => (wait ? slow.promise : true),
      });
      const inbox = await harness.listen(service, '+');
      const sent = [
        service.publish('a', 1, {context: true}),
        service.publish('a', 2),
      ];
      await service.publish('b', 0);
      slow.resolve(true);
      await Promise.all(sent);
      expect(await inbox.take(3)).to.eql([0, 1, 2]);
    });
  });

  describe('with a log', () => {
    it('does not say "not delivered" of a message that the log has', async () => {
      const engine = new InProcessEngine();
      const connect = engine.connect.bind(engine);
      engine.connect = async host => ({
        ...(await connect(host)),
        publish() {
          throw new LoopwireError(PubSubErrorCodes.REFUSED, 'No');
        },
      });
      const log = {
        append: async () => '1',
        async *read() {},
        isUpTo: () => true,
      };
      await expect(
        harness.service({engine}).publish('a', 1),
      ).to.be.rejectedWith({
        code: PubSubErrorCodes.REFUSED,
      });
      await expect(
        harness.service({engine, log}).publish('a', 1),
      ).to.be.rejectedWith({
        code: PubSubErrorCodes.PARTLY_REFUSED,
      });
    });
  });

  describe('routes', () => {
    it('sends each topic to one engine, and hears them all', async () => {
      const [alarms, devices] = range(2).map(() => new InProcessEngine());
      const routes = {'devices/+/alarm': alarms, 'devices/#': devices};
      const service = harness.service({routes});
      const [all, onAlarms, onDevices] = [
        await harness.listen(service, '#'),
        await harness.listen(harness.service({engine: alarms}), '#'),
        await harness.listen(harness.service({engine: devices}), '#'),
      ];
      await harness.service({engine: devices}).publish('elsewhere', 'stray');
      for (const topic of ['devices/1/alarm', 'devices/1', 'other']) {
        await service.publish(topic, topic);
      }
      expect(all.payloads).to.eql(['devices/1/alarm', 'devices/1', 'other']);
      expect(onAlarms.payloads).to.eql(['devices/1/alarm']);
      expect(onDevices.payloads).to.eql(['stray', 'devices/1']);
    });

    it("keeps a dead letter on its topic's engine", async () => {
      const engine = new InProcessEngine();
      const service = harness.service({routes: {'jobs/#': engine}});
      const dead = await harness.listen(
        harness.service({engine}),
        'dead-letter/#',
      );
      await service.subscribe('jobs/+', failing, {retry: []});
      await service.publish('jobs/a', 1);
      expect(await dead.take(1)).to.eql([1]);
    });

    it('gives the capabilities of a filter', () => {
      const service = new PubSubService({routes: {'m/#': 'mqtt://a'}});
      expect(service.capabilities('m/+')).containEql({
        qos: true,
        replay: false,
      });
      expect(service.capabilities('n')).containEql({qos: false, replay: true});
      expect(service.capabilities('#')).containEql({qos: false, replay: false});
    });
  });

  describe('handlers', () => {
    it('make a dead letter, whatever they throw', async () => {
      const service = harness.service();
      const dead = await harness.listen(service, 'dead-letter/#');
      const thrown = [
        Object.create(null),
        Object.assign(new Error(), {message: 7}),
        Symbol('no'),
      ];
      const fail = (index: number) => Promise.reject(thrown[index]);
      await service.subscribe('a', fail, {group: 'g', retry: []});
      await harness.publishAll(service, 'a', range(3));
      expect(await dead.take(3)).to.eql(range(3));
      expect(dead.messages.map(({headers}) => headers['x-error'])).to.eql([
        'an object',
        '7',
        'Symbol(no)',
      ]);
    });

    it('makes no dead letter of a dead letter', async () => {
      const service = harness.service();
      await service.subscribe('#', failing, {group: 'g', retry: []});
      await service.publish('a', 1);
      await service.close();
      expect(service.stats()).to.containEql({deadLetters: 1, failures: 2});
    });

    it('can unsubscribe from inside a handler', async () => {
      const service = harness.service();
      const id: number = await service.subscribe('a', () =>
        service.unsubscribe(id),
      );
      await harness.publishAll(service, 'a', [1, 2]);
      await service.close();
      expect(service.stats()).to.containEql({delivered: 1, failures: 0});
    });

    it('handles what is buffered, and what that publishes, at close', async () => {
      const service = harness.service();
      const inbox = await harness.listen(service, 'out');
      await service.subscribe('in', async n => {
        await new Promise(setImmediate);
        await service.publish('out', n);
      });
      await harness.publishAll(service, 'in', range(5));
      await service.close();
      expect(inbox.payloads).to.eql(range(5));
    });

    it('gives up on a stuck handler at drainTimeout, and says so', async () => {
      const service = harness.service({drainTimeout: '10ms'});
      await service.subscribe('a', () => deferred().promise);
      await service.subscribe('a', failing, {retry: ['1h']});
      await harness.publishAll(service, 'a', range(3));
      await service.close();
      expect(harness.failures[0].code).to.equal(ErrorCodes.TIMEOUT);
      expect(service.stats().dropped).to.equal(4);
      expect(service.health().status).to.equal('down');
    });

    it('tells a requester that the reply could not be sent', async () => {
      const service = harness.service({maxPayloadBytes: 200});
      await service.respond('a', () => 'x'.repeat(201));
      await expect(service.request('a')).to.be.rejectedWith({
        code: PubSubErrorCodes.REQUEST_FAILED,
        message: /201 bytes/,
      });
    });

    it('runs a responder for a plain publish too', async () => {
      const service = harness.service();
      await service.respond('a', failing);
      await service.publish('a', 1);
      await until(() => harness.failures.length > 0);
      expect(harness.failures[0].message).to.equal('broken');
    });
  });

  function failing(): never {
    throw new Error('broken');
  }
});

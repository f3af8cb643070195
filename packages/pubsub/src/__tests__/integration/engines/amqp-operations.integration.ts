import {expect} from '@loopback/testlab';
import {ErrorCodes} from '@loopwire/core';
import {
  deferred,
  needs,
  RabbitMQServer,
  startLink,
  startRabbitMQ,
  waitFor,
} from '@loopwire/test-support';
import {mkdtempSync, readFileSync, rmSync, writeFileSync} from 'node:fs';
import {tmpdir} from 'node:os';
import {join} from 'node:path';
import {setImmediate as nextTurn} from 'node:timers/promises';
import {PubSubErrorCodes} from '../../../service';
import {crashTests} from '../../../testing/cases/crashes';
import {EngineHarness, Inbox, range, sorted} from '../../../testing/harness';
import {quorum, usePeer} from '../../fixtures/amqp-peer';
import {expectLetterV1, LETTER_V1} from '../../fixtures/dead-letter-v1';

const NOTES_V1 = join(
  __dirname,
  '../../../../src/__tests__/fixtures/amqp-delivery-notes-v1.json',
);
const ALL = {vhost: '/', configure: '.*', write: '.*', read: '.*'};
const RIGHTS = {
  guest: ALL,
  picky: ALL,
  reader: {...ALL, configure: '^$', write: '^$'},
  worker: {...ALL, configure: '^$', write: '^(loopback|amq\\.default)$'},
  publisher: {...ALL, configure: '^$', write: '^loopback$'},
  declarer: {...ALL, write: '^(?!amq\\.default$)'},
};
const DEFINITIONS = {
  vhosts: [{name: '/'}],
  users: Object.keys(RIGHTS).map(name => ({name, password: 'guest', tags: ''})),
  permissions: Object.entries(RIGHTS).map(([user, it]) => ({user, ...it})),
  ['topic_permissions']: [
    {user: 'picky', vhost: '/', exchange: 'loopback', write: 'ok$', read: '.*'},
  ],
};

function outcomeOf(sent: Promise<unknown>): Promise<string> {
  return sent.then(
    () => 'accepted',
    error => error.code,
  );
}

describe("the AMQP engine, in an operator's hands", function (this: Mocha.Suite) {
  this.timeout(150_000);
  needs('rabbitmq');
  let broker: RabbitMQServer;
  let folder: string;
  before(async () => {
    folder = mkdtempSync(join(tmpdir(), 'loopwire-definitions-'));
    const file = join(folder, 'definitions.json');
    writeFileSync(file, JSON.stringify(DEFINITIONS));
    broker = await startRabbitMQ([
      `load_definitions = ${file}`,
      'max_message_size = 100000',
    ]);
  });
  after(async () => {
    await broker?.stop();
    if (folder) rmSync(folder, {recursive: true});
  });

  const harness = new EngineHarness(() => ({url: broker.url}));
  const peer = usePeer(() => broker);
  const urlFor = (user: keyof typeof RIGHTS): string =>
    broker.url.replace('//guest:', `//${user}:`);

  async function givenQueue(options?: object): Promise<string> {
    const {queue} = await peer.channel.assertQueue(harness.root, options);
    await peer.channel.bindQueue(queue, 'loopback', `${harness.root}.#`);
    return queue;
  }

  describe('under a worker that only consumes', () => {
    const losses = {
      exchange: () => peer.channel.deleteExchange(harness.root),
      binding: () => peer.channel.unbindQueue(harness.root, harness.root, 'a'),
    };
    for (const [what, remove] of Object.entries(losses)) {
      it(`restores the ${what}, and counts what was unrouted meanwhile`, async () => {
        const options = {exchange: harness.root, heartbeat: 1};
        const worker = harness.service(options);
        const inbox = await harness.listen(worker, 'a', {queue: harness.root});
        await remove();
        const service = harness.service(options);
        let refused = 0;
        await waitFor(async () => {
          const sent = service.publish('a', refused, {mandatory: true});
          if ((await outcomeOf(sent)) === 'accepted') return true;
          refused++;
          return false;
        }, 60_000);
        expect(await inbox.take(1)).to.eql([refused]);
        expect(service.stats().unrouted).to.equal(refused);
      });
    }
  });

  describe('when a member that holds many messages stops', () => {
    /** Gives the queue, to which all but the first `concurrency` have gone back. */
    async function givenStop(
      concurrency: number,
      prefetch: number,
      kind?: object,
    ): Promise<string> {
      const service = harness.service({drainTimeout: 60});
      await service.start();
      const queue = await givenQueue(kind);
      const gate = deferred();
      const member = {queue, concurrency, prefetch};
      await service.subscribe(harness.topic('a'), () => gate.promise, member);
      await harness.publishAll(service, harness.topic('a'), range(prefetch));
      const waiting = prefetch - concurrency;
      await waitFor(() => service.stats().buffered === waiting, 60_000);
      const closed = service.close();
      await waitFor(() => service.stats().buffered === 0, 60_000);
      gate.resolve();
      await closed;
      return queue;
    }

    const kinds = {classic: undefined, quorum: quorum(20)};
    for (const [name, kind] of Object.entries(kinds)) {
      it(`leaves them uncounted in a ${name} queue, without a note for each`, async () => {
        const queue = await givenStop(50, 150, kind);
        const left: unknown[] = [];
        for (let got; (got = await peer.channel.get(queue, {noAck: true}));) {
          expect(got.fields.redelivered).to.be.false();
          expect(got.properties.headers!['loopwire-deliveries']).to.equal(0);
          left.push(JSON.parse(`${got.content}`));
        }
        expect(sorted(left)).to.eql(range(150).slice(50));
      });
    }

    it('keeps their order and their count, with one handler at a time', async () => {
      const queue = await givenStop(1, 20);
      const service = harness.service();
      await service.publish(harness.topic('a'), 20);
      const inbox = await harness.listen(service, harness.topic('a'), {
        queue,
        maxDeliveries: 1,
      });
      expect(await inbox.take(20)).to.eql(range(21).slice(1));
    });

    for (const how of ['close', 'unsubscribe'] as const) {
      it(`keeps their order in a quorum queue, on ${how}() while it reads their counts`, async () => {
        const queue = await givenStop(1, 60, quorum(20));
        const service = harness.service({drainTimeout: 60});
        const gate = deferred();
        const member = {queue, prefetch: 60};
        const topic = harness.topic('a');
        const id = await service.subscribe(topic, () => gate.promise, member);
        // Each count takes round trips, so most are still unread at this point.
        while (service.stats().buffered < 3) await nextTurn();
        const stopped =
          how === 'close' ? service.close() : service.unsubscribe(id);
        await waitFor(() => service.stats().buffered === 0, 60_000);
        gate.resolve();
        await stopped;
        await service.close();
        const inbox = await harness.listen(harness.service(), topic, {queue});
        expect(await inbox.take(58)).to.eql(range(60).slice(2));
      });
    }
  });

  describe('with an ordered group', () => {
    it('keeps the order in a quorum queue, through stops and a crash', async () => {
      const queue = await givenQueue({arguments: {'x-queue-type': 'quorum'}});
      const filter = harness.topic('{id}');
      const member = {queue, orderBy: '{id}', concurrency: 4};
      const publisher = harness.service();
      await harness.publishAll(publisher, harness.topic('a'), range(100));
      const handled: number[] = [];
      for (const last of [10, 20, 30]) {
        const {service, crash} = harness.crashable({
          drainTimeout: last === 20 ? '20ms' : 60,
        });
        const gate = deferred();
        const work = (n: number) => (
          handled.push(n),
          n === last && gate.promise
        );
        await service.subscribe(filter, work, member);
        await waitFor(() => handled.includes(last), 60_000);
        if (last === 20) crash();
        const closed = service.close();
        await waitFor(() => service.stats().brokerSubscriptions === 0);
        gate.resolve();
        await closed;
      }
      await publisher.subscribe<number>(filter, n => handled.push(n), member);
      await waitFor(() => handled.includes(99), 60_000);
      expect([...new Set(handled)]).to.eql(range(100));
    });

    it('says so to an account that may not take the lock', async () => {
      const queue = await givenQueue();
      const service = harness.service({url: urlFor('worker')});
      const member = {queue, orderBy: '{id}'};
      await expect(
        harness.listen(service, harness.topic('{id}'), member),
      ).to.be.rejectedWith({
        code: PubSubErrorCodes.REFUSED,
        message: /\/lock\//,
      });
    });

    it('refuses a queue that another filter shares', async () => {
      const service = harness.service();
      const queue = harness.root;
      await harness.listen(service, harness.topic('a/{id}'), {
        queue,
        orderBy: '{id}',
      });
      await expect(
        harness.listen(service, harness.topic('b'), {queue}),
      ).to.be.rejectedWith(
        /"orderBy" needs a "queue" that no other filter shares/,
      );
    });
  });

  describe('with a client that has gone silent', () => {
    it('does not call a group idle whose member holds all of its backlog', async () => {
      const link = await startLink(broker);
      const stuck = harness.service({url: link.url, drainTimeout: '20ms'});
      const service = harness.service();
      try {
        const member = {queue: harness.root, orderBy: '{id}'};
        await stuck.subscribe(
          harness.topic('{id}'),
          () => deferred().promise,
          member,
        );
        await harness.publishAll(service, harness.topic('a'), range(20));
        await waitFor(async () => (await service.groups())[0].waiting === 20);
        const published = Date.now();
        link.silence();
        const [silent] = await service.groups();
        expect(silent).to.containEql({members: 1, partial: true});
        expect(silent.oldestSeconds).to.be.above(0.9);
        link.refusing = true;
        link.cut();
        await waitFor(async () => (await service.groups())[0].members === 0);
        const least = (Date.now() - published) / 1000;
        const [left] = await service.groups();
        expect(left.waiting).to.equal(20);
        expect(left.oldestSeconds).to.be.aboveOrEqual(least);
      } finally {
        await stuck.close();
        await link.stop();
      }
    });

    it('shows the groups although it holds their record', async () => {
      const service = harness.service();
      await harness.listen(service, harness.topic('a'), {queue: harness.root});
      const groups = await service.groups();
      await peer.channel.consume(`${harness.root}/groups`, () => {}, {
        exclusive: true,
      });
      expect(await service.groups()).to.eql(groups);
    });

    it('counts each member once while several services ask', async () => {
      const gate = deferred();
      const topic = harness.topic('a');
      const askers = range(3).map(() => harness.service());
      for (const each of askers)
        await each.subscribe(topic, () => gate.promise, {queue: harness.root});
      await harness.publishAll(askers[0], topic, range(4));
      await waitFor(() => askers.every(it => it.stats().delivered > 0));
      await waitFor(async () => (await askers[0].groups())[0].waiting === 4);
      const asked = range(10).flatMap(() => askers.map(it => it.groups()));
      const whole = (await Promise.all(asked)).flat().filter(it => !it.partial);
      gate.resolve();
      expect(new Set(whole.map(it => it.waiting))).to.eql(new Set([4]));
    });
  });

  describe('with dead letters', () => {
    const fail = () => Promise.reject(new Error('bad'));

    it('publishes one, and goes on, for an account that may not keep it', async () => {
      const queue = await givenQueue();
      const topic = harness.topic('a');
      const dead = await harness.listen(
        harness.service(),
        `dead-letter/${topic}`,
      );
      const service = harness.service({url: urlFor('publisher')});
      await service.subscribe(topic, fail, {queue, retry: []});
      await harness.publishAll(service, topic, range(2));
      expect(await dead.take(2)).to.eql(range(2));
      await harness.failure(PubSubErrorCodes.REFUSED);
    });

    it('finds one beyond the first hundred, and keeps the others in place', async () => {
      const service = harness.service();
      await service.subscribe(harness.topic('a'), fail, {
        queue: harness.root,
        retry: [],
      });
      await harness.publishAll(service, harness.topic('a'), range(150));
      const last = await waitFor(
        async () => (await service.deadLetters({offset: 149}))[0],
        60_000,
      );
      await service.discard(last.id);
      const left = await service.deadLetters({limit: 1000});
      expect(left.map(it => it.message.payload)).to.eql(range(149));
    });

    it('forgets a group whose queue has been deleted', async () => {
      const service = harness.service();
      const inbox = await harness.listen(service, harness.topic('a'), {
        queue: harness.root,
      });
      await service.unsubscribe(inbox.id);
      expect(await service.groups()).to.have.length(1);
      await peer.channel.deleteQueue(harness.root);
      expect(await service.groups()).to.eql([]);
    });

    it('opens a dead letter and a record of format 1', async () => {
      const {id, bytes, amqp} = LETTER_V1;
      const {channel} = peer;
      const classic = {arguments: {'x-queue-type': 'classic'}};
      await channel.assertQueue(amqp.backlog);
      await channel.assertQueue(amqp.letters, classic);
      await channel.assertQueue(amqp.registry, {
        ...classic,
        maxLength: 100_000,
      });
      channel.sendToQueue(amqp.registry, Buffer.from(amqp.record));
      channel.sendToQueue(amqp.letters, Buffer.from(bytes), {messageId: id});
      await channel.waitForConfirms();
      await expectLetterV1(
        harness,
        harness.service({namespace: amqp.namespace}),
      );
    });
  });

  describe('with a disk alarm', () => {
    const raise = () => broker.control('set_disk_free_limit', '1000000GB');
    const clear = () => broker.control('set_disk_free_limit', '1MB');
    afterEach(clear);

    it('is down, holds no more than maxPending, and still consumes', async () => {
      const topic = harness.topic('a');
      const gate = deferred();
      const handled: unknown[] = [];
      const service = harness.service({timeout: 3, maxPending: 20});
      const work = (n: unknown) => gate.promise.then(() => handled.push(n));
      const member = {group: 'g', prefetch: 1};
      await waitFor(() => service.subscribe(topic, work, member), 60_000);
      await harness.publishAll(harness.service(), topic, range(5));
      const inbox = await harness.listen(harness.service(), harness.topic('b'));
      await raise();

      const publish = (n: unknown) => service.publish(harness.topic('b'), n);
      let room = 20;
      await waitFor(async () => {
        // One that has timed out is still in the driver, and keeps its place.
        if ((await outcomeOf(publish('probe'))) === ErrorCodes.TIMEOUT) room--;
        return service.health().status === 'down';
      }, 60_000);
      expect(service.health().reason).to.match(/low on disk/);
      const outcomes = await Promise.all(range(30).map(publish).map(outcomeOf));
      expect(outcomes).to.eql([
        ...range(room).map(() => PubSubErrorCodes.UNAVAILABLE),
        ...range(30 - room).map(() => PubSubErrorCodes.OVERFLOW),
      ]);
      gate.resolve();
      await waitFor(() => handled.length === 5);

      await clear();
      await waitFor(() => service.health().status === 'up', 60_000);
      await publish('end');
      expect(new Set(await inbox.before('end'))).to.eql(new Set(['probe']));
    });
  });

  describe('with one bad publish among eleven in flight', () => {
    const faults = {
      forbidden: ['no', ''],
      'too large': ['ok', 'x'.repeat(200_000)],
    };
    for (const [fault, [level, payload]] of Object.entries(faults)) {
      it(`refuses just the one that is ${fault}`, async () => {
        const inbox = await harness.listen(
          harness.service(),
          harness.topic('+'),
        );
        const service = harness.service({url: urlFor('picky')});
        const outcomes = await Promise.all(
          range(11)
            .map(n =>
              n === 5
                ? service.publish(harness.topic(level), payload)
                : service.publish(harness.topic('ok'), n),
            )
            .map(outcomeOf),
        );
        // The broker may close the channel before it confirms the first five.
        for (const outcome of outcomes.splice(0, 5)) {
          expect(outcome).to.be.oneOf('accepted', PubSubErrorCodes.UNAVAILABLE);
        }
        expect(outcomes).to.eql([
          PubSubErrorCodes.REFUSED,
          ...range(5).map(() => 'accepted'),
        ]);
        await service.publish(harness.topic('ok'), 'end');
        expect(await inbox.before('end')).to.eql([
          0, 1, 2, 3, 4, 6, 7, 8, 9, 10,
        ]);
      });
    }
  });

  describe('with an account that may not configure', () => {
    const kinds = {classic: undefined, quorum: quorum(20)};
    for (const [kind, options] of Object.entries(kinds)) {
      it(`consumes from a ${kind} queue that is there`, async () => {
        const queue = await givenQueue(options);
        await harness.publishAll(harness.service(), harness.topic('a'), [1, 2]);
        const service = harness.service({url: urlFor('reader')});
        const inbox = await harness.listen(service, harness.topic('a'), {
          queue,
        });
        await harness.service().publish(harness.topic('a'), 3);
        expect(await inbox.take(3)).to.eql([1, 2, 3]);
        expect(harness.failures).to.eql([]);
      });
    }

    it('is refused a queue that is not there', async () => {
      const service = harness.service({url: urlFor('reader')});
      await expect(
        harness.listen(service, harness.topic('a'), {queue: harness.root}),
      ).to.be.rejectedWith({code: PubSubErrorCodes.REFUSED});
    });

    it('counts the deliveries of a classic queue in a copy', async () => {
      const queue = await givenQueue();
      const topic = harness.topic('a');
      const dead = await harness.listen(
        harness.service(),
        `dead-letter/${topic}`,
      );
      await harness.service().publish(topic, 'poison');
      const options = {queue, maxDeliveries: 3};
      for (let crashes = 0; crashes < 3; crashes++) {
        const {service, crash} = harness.crashable({url: urlFor('worker')});
        await service.subscribe(topic, () => deferred().promise, options);
        await waitFor(() => service.stats().delivered);
        crash();
      }
      const last = harness.service({url: urlFor('worker')});
      const inbox = await harness.listen(last, topic, options);
      expect(await dead.take(1)).to.eql(['poison']);
      expect(dead.messages[0].headers['x-attempts']).to.equal('3');
      expect(inbox.payloads).to.eql([]);
    });
  });

  describe('a message that ends the process, on a quorum queue with a delivery limit of 3', () => {
    beforeEach(() => peer.channel.assertQueue(harness.root, quorum(3)));
    crashTests(harness, () => ({queue: harness.root}));
  });

  describe('the count of a message on a quorum queue', () => {
    const topic = () => harness.topic('a');
    const member = () => ({queue: harness.root, maxDeliveries: 3});
    let dead: Inbox;
    beforeEach(async () => {
      await givenQueue(quorum(20));
      dead = await harness.listen(harness.service(), `dead-letter/${topic()}`);
    });

    /** The broker does this to a message on its way to a consumer that cancels. */
    async function returnUnseen(): Promise<void> {
      const channel = await peer.model.createChannel();
      await waitFor(() => channel.get(harness.root), 60_000);
      await channel.close();
    }

    /** Gives whether a handler ran, and not that the message became a dead letter. */
    async function crashOnIt(url = broker.url): Promise<boolean> {
      const {service, crash} = harness.crashable({url});
      let ran = false;
      const work = () => ((ran = true), deferred().promise);
      await service.subscribe(topic(), work, member());
      await waitFor(() => ran || dead.messages.length, 60_000);
      if (ran) crash();
      return ran;
    }

    async function expectCrashesLeft(left: number, url?: string) {
      for (let i = 0; i < left; i++) expect(await crashOnIt(url)).to.be.true();
      expect(await crashOnIt(url)).to.be.false();
      expect(dead.messages[0].headers['x-attempts']).to.equal('3');
    }

    for (const crashes of [1, 2]) {
      it(`leaves out a delivery that reached nobody, after crash ${crashes}`, async () => {
        await harness.service().publish(topic(), 'poison');
        for (let i = 0; i < crashes; i++) await crashOnIt();
        await returnUnseen();
        await expectCrashesLeft(3 - crashes);
      });
    }

    it('leaves out a delivery that reached nobody, after it was handed back', async () => {
      const service = harness.service({drainTimeout: 60});
      await service.publish(topic(), 'poison');
      await crashOnIt();
      const iterator = service.asyncIterator(topic(), member());
      await iterator.next();
      await iterator.return();
      await service.close();
      await returnUnseen();
      await expectCrashesLeft(2);
    });

    it("adds the broker's count to that of a copy without a note", async () => {
      const headers = {'loopwire-deliveries': 1};
      const key = `${harness.root}.a`;
      peer.channel.publish('loopback', key, Buffer.from('1'), {headers});
      await returnUnseen();
      await returnUnseen();
      await expectCrashesLeft(0);
    });

    for (const user of ['worker', 'publisher', 'declarer'] as const) {
      it(`reaches maxDeliveries with the account "${user}", which can write no note`, async () => {
        await harness.service().publish(topic(), 'poison');
        await expectCrashesLeft(3, urlFor(user));
      });
    }
  });

  describe('counts of deliveries in format 1', () => {
    const {namespace, queue, key, body, properties, note, copy} = JSON.parse(
      readFileSync(NOTES_V1, 'utf8'),
    );
    beforeEach(() => peer.channel.assertQueue(queue));

    async function expectDeadLetter(): Promise<void> {
      const service = harness.service({namespace});
      const dead = await harness.listen(service, `dead-letter/${key}`);
      await harness.listen(service, key, {queue});
      await dead.take(1);
      expect(dead.messages[0].headers['x-attempts']).to.equal('5');
    }

    it('reads a note', async () => {
      const {channel} = peer;
      await channel.bindQueue(queue, 'loopback', key);
      channel.publish('loopback', key, Buffer.from(body), properties);
      channel.nack((await waitFor(() => channel.get(queue))) as never);
      await channel.assertQueue(note.queue, {arguments: note.arguments});
      channel.sendToQueue(note.queue, Buffer.from(note.body));
      await channel.waitForConfirms();
      await expectDeadLetter();
    });

    it('reads a copy', async () => {
      peer.channel.publish('', key, Buffer.from(body), {...copy, BCC: queue});
      await peer.channel.waitForConfirms();
      await expectDeadLetter();
    });
  });
});

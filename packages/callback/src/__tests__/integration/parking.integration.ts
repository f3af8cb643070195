import {expect, sinon} from '@loopback/testlab';
import {needs, startLink, TestServer, waitFor} from '@loopwire/test-support';
import type {JobsOptions, Queue} from 'bullmq';
import Redis from 'ioredis';
import {spawn} from 'node:child_process';
import {once} from 'node:events';
import {Client} from 'pg';
import {CallbackServiceOptions} from '../..';
import {afterTest, cleansUp} from '../fixtures/cleanup';
import {givenReceiver, hang, Receiver} from '../fixtures/receiver';
import {QUEUE_SERVERS} from '../fixtures/servers';
import {
  deliveriesOnce,
  givenService,
  sendMany,
  TEST_OPTIONS,
  Watched,
} from '../fixtures/service';
import {storedAs} from '../fixtures/stored';

const LAYOUT = storedAs<{
  notes: string;
  note: string;
  tickets: string;
  ticketOptions: Record<string, JobsOptions>;
}>('parked-backlog-v1.json');
const TOPIC = storedAs('queued-topic-v1.json');
const WEBHOOK = storedAs('queued-delivery-v1.json');
// The token with which BullMQ skips its locks.
const NO_LOCK = '0';
const CONCURRENCY = 4;

for (const {
  name,
  program,
  start,
  crash,
  bareQueue,
  bareSubqueue,
} of QUEUE_SERVERS) {
  describe(`a backlog on ${name}`, () => {
    let server: TestServer;
    let queue: Queue;
    let hanging: Receiver;
    let tests = 0;
    const namespace = (): string => `test${tests}`;
    needs(program);
    cleansUp();
    before(async () => {
      server = await start();
    });
    beforeEach(async () => {
      tests++;
      queue = closedAfterTest(bareQueue(server.url, namespace()));
      hanging = await givenReceiver(hang);
    });
    after(() => server?.stop());

    it('is not touched while two instances serve a healthy receiver', async () => {
      const healthy = await givenReceiver();
      const link = await startLink(server);
      afterTest(() => link.stop());
      const [a, b] = [given({url: link.url}), given({url: link.url})];
      await b.start();
      const ids = await sendMany(a, hanging.url, 100);
      await hanging.received(2 * CONCURRENCY);
      await parked(100 - 2 * CONCURRENCY);
      ids.push(...(await sendMany(a, hanging.url, 200)));
      await parked(300 - 2 * CONCURRENCY);
      const taken = await timesTaken(ids);
      // The later ones went straight into the backlog.
      expect(await timesTaken(ids.slice(100))).to.equal(0);

      // Some rounds of the instances' upkeep pass.
      let writes = 0;
      link.inspect = () => void writes++;
      await waitFor(() => writes >= 20);
      await sendMany(b, healthy.url, 20);
      await deliveriesOnce(a, 'delivered', 20);
      expect(await timesTaken(ids)).to.equal(taken);
      expect(
        await a.deliveries({status: 'pending', limit: 1000}),
      ).to.have.length(300);
      expect(hanging.calls).to.have.length(2 * CONCURRENCY);
    });

    it("does not hold up another origin's delivery while it is written", async () => {
      const healthy = await givenReceiver();
      const service = given();
      await service.start();
      const burst = sendMany(service, hanging.url, 1000);
      await service.send({url: healthy.url});
      expect(service.stats().inMemory).to.be.above(500);
      await burst;
    });

    it('is delivered once each when the receiver recovers, and leaves nothing', async () => {
      const [a, b] = [given(), given()];
      await b.start();
      await givenBacklog(a, 150);
      hanging.recover();
      await deliveriesOnce(a, 'delivered', 150);
      expect([hanging.calls.length, hanging.distinct]).to.eql([150, 150]);
      await waitFor(async () => (await subqueue(LAYOUT.notes).count()) === 0);
      await waitFor(async () => (await leftOfTickets()) === 0);
      expect([...a.failures, ...b.failures]).to.be.empty();
    });

    it('moves on as attempts time out, and its retries are parked too', async () => {
      const service = given({timeout: '400ms', retry: ['1ms']});
      await sendMany(service, hanging.url, 3 * CONCURRENCY);
      const dead = await deliveriesOnce(service, 'dead', 3 * CONCURRENCY);
      expect(dead.map(({attempts}) => attempts.length)).to.matchEach(2);
    });

    it('is taken over when the instance that parked it is killed', async () => {
      const script = `
        const {CallbackService} = require(${JSON.stringify(require.resolve('../..'))});
        const service = new CallbackService(JSON.parse(process.argv[1]));
        for (let i = 0; i < 100; i++) service.send({url: process.argv[2]});`;
      const options = {...TEST_OPTIONS, ...settings(), lockDuration: 1};
      const child = spawn(process.execPath, [
        '-e',
        script,
        JSON.stringify(options),
        hanging.url,
      ]);
      afterTest(() => child.kill('SIGKILL'));
      await parked(1);
      child.kill('SIGKILL');
      await once(child, 'exit');
      hanging.recover();
      await deliveriesOnce(given({lockDuration: 1}), 'delivered', 100);
      expect(hanging.distinct).to.equal(100);
    });

    it('outlasts a restart of the service, and a crash of the server', async () => {
      const service = given();
      await givenBacklog(service, 40);
      await service.close();
      await queue.close();
      await server.kill(crash);
      await server.start();
      hanging.recover();
      await service.start();
      await deliveriesOnce(service, 'delivered', 40);
    });

    it('loses and strands nothing when a write to it is repeated', async () => {
      const link = await startLink(server);
      afterTest(() => link.stop());
      const service = given({url: link.url, lockDuration: 1});
      await givenBacklog(service, 20);
      // The server gets the write, and its answer is lost.
      const isWhole = program === 'redis' ? /\bexec\b/i : /ticket/;
      link.inspect = chunk => {
        if (!isWhole.test(String(chunk))) return;
        link.inspect = undefined;
        process.nextTick(() => link.silence());
        void parked(21 - CONCURRENCY).then(() => link.cut());
      };
      await service.send({url: hanging.url});
      expect(service.failures).to.not.be.empty();
      hanging.recover();
      await deliveriesOnce(service, 'delivered', 21);
    });

    it('is made of what format 1 queued', async () => {
      const healthy = await givenReceiver();
      await queue.addBulk(
        Array.from({length: 61}, (_, index) => {
          const {url} = index < 60 ? hanging : healthy;
          const data = {...WEBHOOK, id: `msg_${index}`, target: `${url}/`};
          return {name: 'callback', data, opts: {jobId: data.id}};
        }),
      );
      const service = given({maxActive: 10});
      await service.start();
      await healthy.received(1);
      await parked(60 - CONCURRENCY);
      hanging.recover();
      await deliveriesOnce(service, 'delivered', 61);
    });

    it('is delivered as its format 1 stored it', async () => {
      const job = await givenTicketedTopic();
      await queue.getBackend().moveToActive(NO_LOCK);
      expect(await job.moveToWaitingChildren(NO_LOCK)).to.be.true();
      await subqueue(LAYOUT.notes).add('note', {}, {jobId: LAYOUT.note});
      await deliveriesOnce(given({publish: () => {}}), 'delivered');
    });

    it('completes a delivery that was left half parked', async () => {
      await givenTicketedTopic();
      const publish = sinon.spy();
      await deliveriesOnce(given({publish}), 'delivered');
      expect(publish.callCount).to.equal(1);
    });

    it('keeps few notes of itself, however often it is added to', async () => {
      const service = given();
      await givenBacklog(service, 10);
      for (let i = 0; i < 30; i++) await service.send({url: hanging.url});
      const notes = subqueue(LAYOUT.notes);
      await waitFor(async () => (await notes.count()) <= 8);
      await service.close();
      hanging.recover();
      await deliveriesOnce(given(), 'delivered', 40);
    });

    for (const hours of [-3, 3]) {
      it(`is parked, retried and delivered with a clock that is ${hours} hours off`, async () => {
        const now = Date.now;
        Date.now = () => now() + hours * 3_600_000;
        afterTest(() => (Date.now = now));
        const service = given();
        await givenBacklog(service, 20);
        hanging.answer = () => 200;
        for (const {response} of hanging.calls) response.writeHead(503).end();
        await deliveriesOnce(service, 'delivered', 20);
        expect(hanging.calls).to.have.length(20 + CONCURRENCY);
      });
    }

    if (program === 'redis') {
      it('is not said to be stored when Redis refuses its tickets', async () => {
        const service = given({queueTimeout: '50ms'});
        await givenBacklog(service, 10);
        const admin = new Redis(server.url);
        afterTest(() => admin.disconnect());
        await admin.call('ACL', 'SETUSER', 'default', '-incr');
        await service.send({url: hanging.url});
        await waitFor(() => service.failures.length > 1);
        expect(service.stats().inMemory).to.equal(1);
        await admin.call('ACL', 'SETUSER', 'default', '+incr');
        hanging.recover();
        await deliveriesOnce(service, 'delivered', 11);
      });
    }

    if (program === 'postgres') {
      it('is parked without a failure when a write meets a deadlock', async () => {
        const service = given();
        await service.start();
        const admin = new Client(server.url);
        await admin.connect();
        afterTest(() => admin.end());
        // A sequence is not rolled back, so only the first ticket meets it.
        await admin.query(`
          CREATE SEQUENCE public.tickets;
          CREATE FUNCTION public.deadlock() RETURNS trigger LANGUAGE plpgsql AS $$
          BEGIN
            IF nextval('public.tickets') = 1 THEN RAISE deadlock_detected; END IF;
            RETURN NEW;
          END $$;
          CREATE TRIGGER deadlock BEFORE INSERT ON bullmq.job FOR EACH ROW
          WHEN (NEW.name = 'ticket') EXECUTE FUNCTION public.deadlock()`);
        await givenBacklog(service, 20);
        const {rows} = await admin.query(
          'SELECT last_value FROM public.tickets',
        );
        expect(Number(rows[0].last_value)).to.be.above(20 - CONCURRENCY);
        expect(service.failures).to.be.empty();
      });
    }

    function settings(): CallbackServiceOptions {
      return {
        url: server.url,
        namespace: namespace(),
        concurrency: CONCURRENCY,
        timeout: '1h',
        queueTimeout: '1m',
      };
    }

    function given(options?: CallbackServiceOptions): Watched {
      return givenService({...settings(), ...options});
    }

    async function givenBacklog(
      service: Watched,
      count: number,
    ): Promise<void> {
      await sendMany(service, hanging.url, count);
      await waitFor(
        async () =>
          (await queue.getWaitingChildrenCount()) + hanging.calls.length ===
          count,
      );
    }

    async function givenTicketedTopic(): ReturnType<Queue['add']> {
      const job = await queue.add('callback', TOPIC, {jobId: TOPIC.id});
      const parent = {id: TOPIC.id, queue: queue.qualifiedName};
      const options = {...LAYOUT.ticketOptions[program], parent};
      await subqueue(LAYOUT.tickets).add('ticket', {}, options);
      return job;
    }

    async function parked(count: number): Promise<void> {
      await waitFor(
        async () => (await queue.getWaitingChildrenCount()) >= count,
        45_000,
      );
    }

    async function timesTaken(ids: string[]): Promise<number> {
      const jobs = await Promise.all(ids.map(id => queue.getJob(id)));
      return jobs.reduce((sum, job) => sum + job!.attemptsStarted, 0);
    }

    /** Keys or rows of any queue of tickets. */
    async function leftOfTickets(): Promise<number> {
      if (program === 'redis') {
        const redis = new Redis(server.url);
        const keys = await redis.keys(`${namespace()}:callbacks:parked.v1.*`);
        redis.disconnect();
        return keys.length;
      }
      const client = new Client(server.url);
      await client.connect();
      const {rows} = await client.query(
        `SELECT queue FROM (SELECT queue FROM bullmq.event UNION SELECT queue FROM bullmq.meta
         UNION SELECT queue FROM bullmq.job) AS used WHERE queue LIKE $1`,
        [`${namespace()}.callbacks/parked.v1.%`],
      );
      await client.end();
      return rows.length;
    }

    function subqueue(key: string): Queue {
      return closedAfterTest(bareSubqueue(server.url, namespace(), key));
    }
  });
}

function closedAfterTest(queue: Queue): Queue {
  afterTest(() => queue.close());
  return queue;
}

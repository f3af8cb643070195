import {expect} from '@loopback/testlab';
import {
  LOOPBACK,
  needs,
  startLink,
  TestServer,
  waitFor,
} from '@loopwire/test-support';
import {ChildProcess, fork} from 'node:child_process';
import {once} from 'node:events';
import {Agent, request} from 'undici';
import {CallbackComponentOptions} from '../..';
import {afterTest, cleansUp} from '../fixtures/cleanup';
import {givenReceiver, hang, SECRET, verified} from '../fixtures/receiver';
import {QUEUE_SERVERS} from '../fixtures/servers';
import {deliveriesOnce, givenService} from '../fixtures/service';

const REQUESTS = 2000;
const CALLERS = 20;

interface Instance {
  child: ChildProcess;
  url: string;
}

for (const {name, program, start} of QUEUE_SERVERS) {
  describe(`the fault drill on ${name}`, function (this: Mocha.Suite) {
    let server: TestServer;
    let dispatcher: Agent;
    this.timeout(240_000);
    needs(program);
    cleansUp();
    before(async () => {
      dispatcher = new Agent();
      server = await start();
    });
    after(() => Promise.all([dispatcher?.destroy(), server?.stop()]));

    it(`loses no callback of ${REQUESTS} requests to a SIGKILL`, async () => {
      const arrived = new Set<number>();
      const receiver = await givenReceiver((call, count) => {
        if (count % 3 === 0) return 500;
        arrived.add((verified(call) as {id: number}).id);
        return 200;
      });
      const answered: number[] = [];
      const missing = (): number[] => answered.filter(id => !arrived.has(id));
      let ids = 0;
      let owedAtKill = 0;
      let instance = givenInstance({namespace: 'drill'});

      const call = async (): Promise<void> => {
        const {child, url} = await instance;
        const id = ++ids;
        const status = await postJob(url, id, receiver.url).catch(error => {
          if (!child.killed) throw error;
        });
        if (status === undefined) return;
        expect(status).to.equal(200);
        if (answered.push(id) !== REQUESTS / 2) return;
        child.kill('SIGKILL');
        owedAtKill = missing().length;
        instance = givenInstance({namespace: 'drill'});
      };
      await Promise.all(
        Array.from({length: CALLERS}, async () => {
          while (answered.length < REQUESTS) await call();
        }),
      );

      await waitFor(() => missing().length === 0, 120_000).catch(() => {});
      expect(owedAtKill).to.be.above(0);
      expect(missing()).to.eql([]);
    });

    it('takes a delivery over from a frozen instance', async () => {
      const receiver = await givenReceiver((_, n) => (n > 1 ? 200 : undefined));
      const options = {
        url: server.url,
        namespace: 'frozen',
        lockDuration: 2,
        timeout: '1h',
      };
      const {child, url} = await givenInstance(options);
      await postJob(url, 1, receiver.url);
      await receiver.received(1);
      child.kill('SIGSTOP');
      const [{id}] = await deliveriesOnce(givenService(options), 'delivered');
      expect(
        receiver.calls.map(({headers}) => headers['webhook-id']),
      ).to.matchEach(id);
      expect(receiver.calls.length).to.be.above(1);
    });

    for (const fault of ['none', 'silence', 'cut'] as const) {
      it(`leaves no handle after stop, with the link's fault: ${fault}`, async () => {
        const receiver = await givenReceiver(hang);
        const link = await startLink(server);
        afterTest(() => link.stop());
        const {child, url} = await givenInstance({
          url: link.url,
          namespace: fault,
          timeout: '1h',
          drainTimeout: '50ms',
        });
        await postJob(url, 1, receiver.url);
        await receiver.received(1);
        link.refusing = fault === 'cut';
        if (fault !== 'none') link[fault]();
        child.disconnect();
        await waitFor(() => child.exitCode !== null);
        expect(child.exitCode).to.equal(0);
      });
    }

    async function givenInstance(
      options: CallbackComponentOptions,
    ): Promise<Instance> {
      const all: CallbackComponentOptions = {
        url: server.url,
        secret: SECRET,
        allow: [LOOPBACK],
        retry: Array(30).fill('20ms'),
        lockDuration: 2,
        // On a busy machine too, a response waits for the queue.
        queueTimeout: 60,
        ...options,
      };
      const script = require.resolve('../fixtures/drill-app');
      const child = fork(script, [JSON.stringify(all)], {execArgv: []});
      const ended = once(child, 'exit');
      afterTest(() => (child.kill('SIGKILL'), ended));
      const [url] = await once(child, 'message');
      return {child, url};
    }

    async function postJob(
      url: string,
      id: number,
      callbackUrl: string,
    ): Promise<number> {
      const {statusCode, body} = await request(`${url}/jobs`, {
        dispatcher,
        method: 'POST',

        headers: {'content-type': 'application/json'},
        body: JSON.stringify({id, callbackUrl}),
      });
      await body.dump();
      return statusCode;
    }
  });
}

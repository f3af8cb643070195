import {DefaultCrudRepository, juggler} from '@loopback/repository';
import {expect, sinon} from '@loopback/testlab';
import {PubSubService} from '@loopwire/pubsub';
import {waitFor} from '@loopwire/test-support';
import {setImmediate} from 'node:timers/promises';
import {ModelsErrorCodes, ModelsOptions, ModelsService} from '../..';
import {Device} from '../fixtures/domain';

describe('changes that wait for the broker', () => {
  let service: ModelsService;
  let devices: DefaultCrudRepository<Device, number>;
  let accepted: string[];
  let lost: string[];
  let answer: (topic: string) => Promise<unknown> | void;

  const short = (topic: string): string =>
    topic.replace('loopback/changes/Device/', '');
  const fail = (): Promise<never> => Promise.reject(new Error('down'));
  const never = (): Promise<never> => new Promise(() => {});

  function given(options: ModelsOptions): void {
    accepted = [];
    lost = [];
    const pubsub = new PubSubService();
    sinon.stub(pubsub, 'publish').callsFake(async topic => {
      await answer(short(topic));
      accepted.push(short(topic));
    });
    service = new ModelsService({pubsub, drainTimeout: '10ms', ...options});
    service.on('failure', ({code}, {topics}) => {
      if (code === ModelsErrorCodes.CHANGES_LOST)
        lost.push(...topics.map(short));
    });
    devices = new DefaultCrudRepository(
      Device,
      new juggler.DataSource({connector: 'memory'}),
    );
    service.watch(devices);
  }

  afterEach(async () => {
    await service.close();
    sinon.restore();
  });

  function write(count: number): Promise<unknown> {
    return devices.createAll(Array(count).fill({name: 'x'}));
  }

  it('are tried for five minutes by default', async () => {
    given({});
    answer = fail;
    const clock = sinon.useFakeTimers({toFake: ['setTimeout', 'clearTimeout']});
    await write(2);
    await setImmediate();
    await clock.tickAsync(299_000);
    expect(service.stats()).to.containDeep({pending: 2, lost: 0});
    expect(service.health().status).to.equal('degraded');
    await clock.tickAsync(6000);
    expect(lost).to.eql(['1/create', '2/create']);
    expect(service.stats()).to.containDeep({
      pending: 0,
      pendingBytes: 0,
      lost: 2,
    });
    expect(service.health().status).to.equal('up');
  });

  it("end with a record's latest change when an earlier one is sent again", async () => {
    given({retry: Array(5000).fill('1ms')});
    answer = fail;
    await write(2);
    await devices.deleteById(1);
    const once = new Set(['1/create']);
    answer = topic => (once.delete(topic) ? fail() : undefined);
    await service.flush();
    expect(accepted).to.eql(['2/create', '1/remove', '1/create', '1/remove']);
    expect(service.stats()).to.containDeep({published: 3, lost: 0});
  });

  for (const limit of [{maxPending: 3}, {maxPendingBytes: 200}]) {
    it(`lose the oldest past ${Object.keys(limit)}`, async () => {
      given({...limit, retry: ['1h', '1h']});
      answer = fail;
      await write(1);
      await waitFor(() => service.stats().retries > 0);
      await write(4);
      answer = () => {};
      await service.close();
      expect(lost).to.eql(['1/create', '2/create']);
      expect(accepted).to.eql(['3/create', '4/create', '5/create']);
    });
  }

  it('slow a bulk write down to the pace of the broker', async () => {
    given({maxPending: 10});
    answer = () => setImmediate();
    await write(500);
    await service.flush();
    expect([accepted.length, lost.length]).to.eql([500, 0]);
  });

  it('hold a bulk write for a moment only when the broker is silent', async () => {
    given({maxPending: 10});
    answer = never;
    const clock = sinon.useFakeTimers({toFake: ['setTimeout', 'clearTimeout']});
    const written = write(50);
    await clock.tickAsync(2100);
    await written;
    await write(50);
    clock.restore();
    expect(service.stats()).to.containDeep({pending: 10, lost: 90});
  });

  it('are reported when the service closes first, and flow after a restart', async () => {
    given({});
    answer = never;
    await write(2);
    await service.close();
    expect(lost).to.eql(['1/create', '2/create']);
    answer = () => {};
    await service.start();
    await write(1);
    await service.flush();
    expect(accepted).to.eql(['3/create']);
  });
});

import {expect} from '@loopback/testlab';
import {
  LOOPBACK,
  needs,
  SentinelSet,
  startLink,
  startSentinelSet,
  waitFor,
} from '@loopwire/test-support';
import Redis, {RedisOptions} from 'ioredis';
import {Traffic, useStops} from './traffic';

describe('the services behind Redis Sentinel', function (this: Mocha.Suite) {
  this.timeout(120_000);
  needs('redis');
  const keep = useStops();

  it("lose nothing in a planned failover, with a client of the user's", async () => {
    const set = keep(await startSentinelSet());
    const traffic = await keep(new Traffic(clientFor(set))).start();
    await failOverUnderLoad(set, traffic);
  });

  it('lose nothing when a Sentinel that the options do not list leads it', async () => {
    const set = keep(await startSentinelSet({count: 2}));
    const connectOptions = {
      ...set.options,
      sentinels: set.options.sentinels.slice(0, 1),
    };
    const pubsub = {url: set.master.url, connectOptions};
    const traffic = keep(new Traffic(clientFor(set, connectOptions), pubsub));
    await failOverUnderLoad(set, await traffic.start());
  });

  it('follow it with an account that may only ask for the address', async () => {
    const settings = [
      'user app on >pw +sentinel|get-master-addr-by-name +sentinel|master',
    ];
    const set = keep(await startSentinelSet({settings}));
    const account = {sentinelUsername: 'app', sentinelPassword: 'pw'};
    const traffic = await keep(new Traffic(clientFor(set, account))).start();
    await set.failover();
    // They leave the old master before Sentinel makes it a replica and drops them.
    const old = connectTo(set.master);
    await waitFor(
      async () =>
        !/cmd=(?:eval|xread|bzpop)/.test(`${await old.client('LIST')}`),
    );
    expect(await old.role()).to.containEql('master');
    await traffic.expectWorking();
  });

  it('pass over a silent Sentinel', async () => {
    const set = keep(await startSentinelSet({count: 2}));
    set.sentinels[0].freeze();
    await (await keep(new Traffic(clientFor(set))).start()).expectWorking();
  });

  it('reach the master through `natMap`', async () => {
    const set = keep(await startSentinelSet());
    const link = keep(await startLink(set.master));
    const natMap = {
      [`${LOOPBACK}:${set.master.port}`]: {host: LOOPBACK, port: link.port},
    };
    const traffic = await keep(new Traffic(clientFor(set, {natMap}))).start();
    await traffic.expectWorking();
    Object.assign(link, {refusing: true}).cut();
    await waitFor(() => !traffic.isUp);
    link.refusing = false;
    await traffic.expectWorking();
  });

  async function failOverUnderLoad(
    set: SentinelSet,
    traffic: Traffic,
  ): Promise<void> {
    await traffic.send();
    const load = {isOn: true};
    const sending = (async () => {
      while (load.isOn) await traffic.send();
    })();
    try {
      await set.failover();
      await traffic.send();
    } finally {
      load.isOn = false;
      await sending;
    }
    // What only the old master has is now gone, as it would be once that is a replica.
    await set.master.kill();
    expect(await traffic.missingFrom(connectTo(set.replica))).to.eql([]);
    await traffic.expectWorking();
  }

  function clientFor(
    set: SentinelSet,
    options?: RedisOptions,
  ): {client: Redis} {
    return {client: new Redis({...set.options, ...options, lazyConnect: true})};
  }

  function connectTo({url}: {url: string}): Redis {
    const redis = new Redis(url, {protocol: 2}).on('error', () => {});
    keep({stop: () => redis.disconnect()});
    return redis;
  }
});

import {needs, startRedis, waitFor} from '@loopwire/test-support';
import Redis from 'ioredis';
import {Traffic, useStops} from './traffic';

// The commands that hosts take away, as they administer the server or tell of it.
const WITHHELD = [
  ...['INFO', 'CLIENT', 'CONFIG', 'HELLO', 'COMMAND', 'SCRIPT', 'KEYS'],
  ...['FLUSHALL', 'FLUSHDB', 'DEBUG', 'MEMORY', 'ROLE', 'MONITOR', 'TIME'],
];

describe('the services on a Redis that a host has restricted', () => {
  needs('redis');
  const keep = useStops();
  const renamed = WITHHELD.flatMap(name => ['--rename-command', name, '']);

  it('work where commands are renamed away', async () => {
    const {url} = keep(await startRedis(renamed));
    await (await keep(new Traffic({url})).start()).expectWorking();
  });

  it("work there with a client of the user's, which has a name", async () => {
    const {url} = keep(await startRedis(renamed));
    const client = new Redis(url, {lazyConnect: true, connectionName: 'app'});
    await (await keep(new Traffic({client})).start()).expectWorking();
  });

  it('work where the account may run nothing dangerous', async () => {
    const account = 'default on nopass ~* &* +@all -@dangerous -@admin -client';
    const {url} = keep(await startRedis(['--user', ...account.split(' ')]));
    await (await keep(new Traffic({url})).start()).expectWorking();
  });

  it('lose nothing that they acknowledge while Redis lacks replicas', async () => {
    const {url} = keep(await startRedis());
    const redis = new Redis(url);
    keep({stop: () => redis.disconnect()});
    const traffic = await keep(new Traffic({url})).start();
    await redis.config('SET', 'min-replicas-to-write', 1);
    const sending = traffic.send();
    await waitFor(() => !traffic.isUp);
    await redis.config('SET', 'min-replicas-to-write', 0);
    await sending;
    await traffic.expectWorking();
  });

  it('wait for a Redis that is still loading its data', async () => {
    const slowly = [
      '--key-load-delay',
      '1000',
      '--loading-process-events-interval-bytes',
      '1024',
    ];
    const server = keep(await startRedis(slowly));
    const redis = new Redis(server.url, {
      enableReadyCheck: false,
      retryStrategy: null,
    });
    const filler = Array.from({length: 1000}, (_item, n) => [`k${n}`, n]);
    await redis.mset(filler.flat());
    await redis.save();
    redis.disconnect();
    await server.kill();
    const restarting = server.start();
    await waitFor(() => /RDB memory usage/.test(server.output));
    const traffic = await keep(new Traffic({url: server.url})).start();
    await restarting;
    await traffic.expectWorking();
  });
});

import {binaryOf} from '../binaries';
import {answers, freePort, LOOPBACK} from '../ports';
import {temporaryFolder, TestServer} from '../server';
import {waitFor} from '../wait';

// eslint-disable-next-line @typescript-eslint/no-explicit-any -- the driver has no types of its own
type Untyped = any;

/** Another program: a client of the driver's own, which Loopwire does not see. */
export async function connectToMongoDB(
  url: string,
): Promise<{db: Untyped; client: Untyped}> {
  const {MongoClient} = require('mongodb');
  const client = await new MongoClient(url, {
    useUnifiedTopology: true,
  }).connect();
  return {db: client.db(), client};
}

async function runOn(url: string, command: object): Promise<Untyped> {
  const {client} = await connectToMongoDB(url);
  return client
    .db('admin')
    .command(command)
    .finally(() => client.close());
}

/** Starts a server that is in no replica set, or that waits to be added to one. */
export async function startLoneMongoDB(
  args: string[] = [],
): Promise<TestServer> {
  const port = await freePort();
  const folder = temporaryFolder('mongodb');
  return new TestServer({
    url: `mongodb://${LOOPBACK}:${port}/test?directConnection=true`,
    port,
    folder,
    command: binaryOf('mongodb'),
    args: [
      ...['--dbpath', folder, '--bind_ip', LOOPBACK, '--port', `${port}`],
      ...['--nounixsocket', '--wiredTigerCacheSizeGB', '0.25'],
      ...['--setParameter', 'enableTestCommands=1'],
      ...['--setParameter', 'diagnosticDataCollectionEnabled=false'],
      ...['--setParameter', 'ttlMonitorSleepSecs=1'],
      ...args,
    ],
    ready: () => answers(port),
  }).start();
}

/** Starts a replica set. The first member is its primary. */
export async function startMongoDBSet(
  size: number,
  args: string[] = [],
): Promise<TestServer[]> {
  const members = await Promise.all(
    Array.from({length: size}, () =>
      startLoneMongoDB(['--replSet', 'test', ...args]),
    ),
  );
  const [{url}] = members;
  const replSetInitiate = {
    _id: 'test',
    members: members.map(({port}, at) => ({
      _id: at,
      host: `${LOOPBACK}:${port}`,
    })),
    settings: {
      electionTimeoutMillis: size > 1 ? 4000 : 500,
      heartbeatIntervalMillis: 250,
    },
  };
  await runOn(url, {replSetInitiate});
  await waitFor(
    async () => (await runOn(url, {hello: 1})).isWritablePrimary,
    60_000,
  );
  return members;
}

/** Starts a replica set of one member. */
export async function startMongoDB(args: string[] = []): Promise<TestServer> {
  return (await startMongoDBSet(1, args))[0];
}

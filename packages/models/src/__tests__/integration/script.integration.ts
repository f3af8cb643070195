import {expect} from '@loopback/testlab';
import {
  Link,
  needs,
  startLink,
  startMosquitto,
  TestServer,
  useDatabase,
  waitFor,
} from '@loopwire/test-support';
import {PubSubService} from '@loopwire/pubsub';
import {execFile, spawn} from 'node:child_process';
import {once} from 'node:events';
import {createInterface} from 'node:readline';
import {promisify} from 'node:util';
import {ModelsErrorCodes} from '../..';
import {useShops} from '../fixtures/shop';

describe('a script that never starts its application', () => {
  needs('mosquitto');
  let server: TestServer;
  let link: Link;
  before(
    async () => (link = await startLink((server = await startMosquitto()))),
  );
  beforeEach(() => (link.refusing = true));
  after(async () => {
    await link?.stop();
    await server?.stop();
  });

  function run(attempts: number): {lines: string[]; exit: Promise<unknown[]>} {
    const args = [
      require.resolve('../fixtures/script'),
      link.url,
      `${attempts}`,
    ];
    const child = spawn(process.execPath, args, {
      stdio: ['ignore', 'pipe', 'inherit'],
    });
    const lines: string[] = [];
    createInterface(child.stdout).on('line', line => lines.push(line));
    return {lines, exit: once(child, 'close')};
  }

  it('publishes once the broker is back, and ends', async () => {
    const pubsub = new PubSubService({url: server.url});
    try {
      const changes = pubsub.asyncIterator('loopback/changes/#');
      await changes.ready;
      const {lines, exit} = run(200);
      await waitFor(
        () => lines.includes(ModelsErrorCodes.PUBLISH_FAILED),
        50_000,
      );
      link.refusing = false;
      expect((await changes.next()).value).to.containDeep({
        target: 1,
        type: 'create',
      });
      expect(await exit).to.eql([0, null]);
      expect([lines[0], lines.at(-1)]).to.eql(['written', 'published 1']);
    } finally {
      await pubsub.close();
    }
  });

  it('gives up within its bound, says so, and ends', async () => {
    const {lines, exit} = run(2);
    expect(await exit).to.eql([0, null]);
    expect(lines).to.eql([
      'written',
      ModelsErrorCodes.PUBLISH_FAILED,
      ModelsErrorCodes.PUBLISH_FAILED,
      ModelsErrorCodes.CHANGES_LOST,
      'published 0',
    ]);
  });
});

for (const connector of ['postgresql', 'mysql', 'mongodb'] as const) {
  describe(`a script that never starts its application, with an outbox on ${connector}`, () => {
    const database = useDatabase(connector);
    const givenShop = useShops(database);

    it('ends, and leaves its row to an instance that has started', async () => {
      const {stdout} = await promisify(execFile)(process.execPath, [
        require.resolve('../fixtures/seeding-script'),
        JSON.stringify(database.settings),
      ]);
      expect(stdout).to.equal('relayed 0\n');
      const {service} = await givenShop({keep: true, models: {outbox: true}});
      await waitFor(() => service.stats().relayed === 1);
    });
  });
}

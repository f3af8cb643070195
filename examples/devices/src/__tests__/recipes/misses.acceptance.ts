import {inject} from '@loopback/core';
import {repository} from '@loopback/repository';
import {
  get,
  HttpErrors,
  Response,
  RestApplication,
  RestBindings,
} from '@loopback/rest';
import {
  Client,
  createRestAppClient,
  expect,
  givenHttpServerConfig,
  sinon,
} from '@loopback/testlab';
import {cache} from '@loopwire/cache';
import {HIT, MISS} from '../acceptance/test-helper';
import {DeviceRepository, ListController, RecipeApplication} from './fixtures';
import {runRecipe} from './recipe';

const HEADING = 'Why a route does not hit';

class MissController {
  @cache()
  @get('/logged')
  logged(@inject('logging.request') log: (text: string) => void) {
    log('called');
    return [];
  }

  @cache(60, {scope: 'shared'})
  @get('/shared')
  shared() {
    return [];
  }

  // It is meant to lag behind writes.
  @cache(60, {track: false, verify: 0})
  @get('/untracked')
  untracked(@repository(DeviceRepository) devices: DeviceRepository) {
    return devices.find();
  }

  @cache()
  @get('/throws')
  throws() {
    throw new HttpErrors.NotFound();
  }

  @cache()
  @get('/cookie')
  cookie(@inject(RestBindings.Http.RESPONSE) response: Response) {
    response.cookie('seen', 'yes');
    return [];
  }

  @cache()
  @get('/no-store')
  noStore(@inject(RestBindings.Http.RESPONSE) response: Response) {
    response.set('cache-control', 'no-store');
    return [];
  }
}

describe('the recipe for a route that does not hit', () => {
  let app: RestApplication;
  let client: Client;
  let warn: sinon.SinonStub;

  beforeEach(() => void (warn = sinon.stub(console, 'warn')));
  afterEach(() => (warn.restore(), app.stop()));

  async function givenApp(...blocks: number[]) {
    const started = (app = new RecipeApplication());
    app.controller(ListController);
    app.controller(MissController);
    app.middleware((context, next) => {
      context.bind('logging.request').to(() => context.name);
      return next();
    });
    for (const index of [0, ...blocks]) await runRecipe(HEADING, {app}, index);
    client = await started.serve();
    return started;
  }

  const entries = async () => (await client.get('/debug/cache')).body;
  const read = (path: string, status: string) =>
    client.get(path).expect('cache-status', status);

  it('knows a missing component by the missing header', async () => {
    app = new RestApplication({rest: givenHttpServerConfig()});
    app.controller(MissController);
    await app.start();
    const {headers} = await createRestAppClient(app).get('/shared').expect(200);
    expect(headers).to.not.have.property('cache-status');
  });

  it('finds a logger named in the log', async () => {
    await givenApp();
    await read('/logged', MISS);
    await read('/logged', MISS);
    expect(warn.args.join()).to.match(
      /^loopwire:cache skips .*logging\.request.*ignore/,
    );
  });

  it('hits once that logger is ignored', async () => {
    await givenApp(1);
    await read('/logged', MISS);
    await read('/logged', HIT);
  });

  it('lists an entry for each caller, until the route is shared', async () => {
    await givenApp();
    await read('/devices', MISS).set('cookie', 'id=1');
    await read('/devices', MISS).set('cookie', 'id=2');
    const entry = {inputs: ['header:cookie'], hits: 0};
    expect(await entries()).to.eql([entry, entry]);
    await read('/shared', MISS).set('cookie', 'id=1');
    await read('/shared', HIT).set('cookie', 'id=2');
  });

  it('finds no entry and no log line for what is never stored', async () => {
    await givenApp();
    for (const path of ['/throws', '/cookie', '/no-store']) {
      await read(path, MISS);
    }
    expect(await entries()).to.eql([]);
    sinon.assert.notCalled(warn);
  });

  it('sees an entry go at a write, unless it is not tracked', async () => {
    const devices = await (await givenApp()).getRepository(DeviceRepository);
    await read('/devices', MISS);
    await read('/untracked', MISS);
    expect(await entries()).to.have.length(2);
    await devices.create({name: 'Lamp'});
    expect(await entries()).to.have.length(1);
    await read('/untracked', HIT);
  });
});

import {inject} from '@loopback/core';
import {juggler, RepositoryMixin} from '@loopback/repository';
import {get, param, patch, RestApplication} from '@loopback/rest';
import {Client, createRestAppClient, expect} from '@loopback/testlab';
import {cache, CacheComponent} from '@loopwire/cache';
import {PubSubBindings} from '@loopwire/pubsub';
import {deferred} from '@loopwire/test-support';
import {ModelsBindings, ModelsComponent} from '../..';
import {DEVICES} from '../fixtures/application';
import {Device, DeviceRepository} from '../fixtures/domain';

class DeviceController {
  constructor(@inject(DEVICES) private readonly devices: DeviceRepository) {}

  @cache('1h', {tags: ['Device']})
  @get('/devices')
  list(): Promise<Device[]> {
    return this.devices.find();
  }

  @cache('1h', {tags: ['Device:{$request.path.id}']})
  @get('/devices/{id}')
  one(@param.path.number('id') id: number): Promise<Device> {
    return this.devices.findById(id);
  }

  @patch('/devices/{id}/{name}')
  rename(
    @param.path.number('id') id: number,
    @param.path.string('name') name: string,
  ): Promise<void> {
    return this.devices.updateById(id, {name});
  }
}

describe('cached routes over a watched repository', () => {
  let app: RestApplication;
  let client: Client;
  let devices: DeviceRepository;

  async function read(path: string): Promise<string> {
    const {body, headers} = await client.get(path).expect(200);
    const names = [body].flat().map(({name}) => name);
    return `${names} ${/hit|miss/.exec(headers['cache-status'])}`;
  }

  const readAll = (): Promise<string[]> =>
    Promise.all(['/devices', '/devices/001', '/devices/2'].map(read));

  beforeEach(async () => {
    const made = new (RepositoryMixin(RestApplication))({
      rest: {host: '127.0.0.1', port: 0},
    });
    app = made;
    app.configure(ModelsBindings.COMPONENT).to({watch: [DEVICES]});
    app.component(ModelsComponent);
    app.component(CacheComponent);
    app.controller(DeviceController);
    made.dataSource(new juggler.DataSource({name: 'db', connector: 'memory'}));
    made.repository(DeviceRepository);
    await app.start();
    client = createRestAppClient(app);
    devices = await app.get(DEVICES);
    await devices.createAll([{name: 'a'}, {name: 'b'}]);
    await readAll();
    expect(await readAll()).to.eql(['a,b hit', 'a hit', 'b hit']);
  });

  afterEach(() => app.stop());

  it("are fresh after a controller's write, and others stay cached", async () => {
    await client.patch('/devices/1/new').expect(204);
    expect(await readAll()).to.eql(['new,b miss', 'new miss', 'b hit']);
  });

  it("are fresh after a subscriber's write", async () => {
    const pubsub = await app.get(PubSubBindings.SERVICE);
    await pubsub.respond<string>('rename', name =>
      devices.updateById(2, {name}),
    );
    await pubsub.request('rename', 'new');
    expect(await readAll()).to.eql(['a,new miss', 'a hit', 'new miss']);
  });

  it('are fresh after a bulk write', async () => {
    await devices.updateAll({name: 'x'});
    expect(await readAll()).to.eql(['x,x miss', 'x miss', 'x miss']);
    await devices.deleteAll({name: 'x'});
    await client.get('/devices/2').expect(404);
  });

  it('are fresh for whoever hears of the change', async () => {
    const heard = deferred<string>();
    const pubsub = await app.get(PubSubBindings.SERVICE);
    await pubsub.subscribe('loopback/changes/Device/2/update', () =>
      read('/devices/2').then(heard.resolve, heard.reject),
    );
    await devices.updateById(2, {name: 'new'});
    expect(await heard.promise).to.equal('new miss');
  });
});

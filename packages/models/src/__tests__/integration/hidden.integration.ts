import {
  AnyObject,
  DefaultCrudRepository,
  Entity,
  juggler,
  Model,
  model,
  property,
} from '@loopback/repository';
import {expect} from '@loopback/testlab';
import {PubSubService} from '@loopwire/pubsub';
import {ModelsErrorCodes, ModelsService} from '../..';
import {Site} from '../fixtures/domain';
import {useRemotes} from '../fixtures/remote';

@model({settings: {hiddenProperties: ['code']}})
class Door extends Model {
  @property({id: true}) id: number;
  @property() label?: string;
  @property() code?: string;
}

@model({settings: {hiddenProperties: ['password', 'role']}})
class Account extends Entity {
  @property({id: true}) id: string;
  @property() name?: string;
  @property() password?: string;
  @property({default: 'guest'}) role?: string;
  @property() home?: Site;
  @property.array(Site) sites?: Site[];
  @property.array(Door) doors?: Door[];
}

const ANN = {
  id: 'ann',
  name: 'Ann',
  password: 'hunter2',
  role: 'admin',
  home: {city: 'Oslo', pin: '1'},
  sites: [
    {city: 'Rome', pin: '2'},
    {city: 'Bern', pin: '3'},
  ],
  doors: [
    {id: 1, label: 'front', code: '4'},
    {id: 2, label: 'back', code: '5'},
  ],
};

describe('hidden properties in a remote write', () => {
  const givenRemote = useRemotes();
  let pubsub: PubSubService;
  let service: ModelsService;
  let local: DefaultCrudRepository<Account, string>;
  let remote: DefaultCrudRepository<Account, string>;
  let read: Account;

  beforeEach(async () => {
    const db = new juggler.DataSource({connector: 'memory'});
    local = new DefaultCrudRepository(Account, db);
    await local.create(ANN);
    pubsub = new PubSubService();
    service = new ModelsService({pubsub});
    const methods = ['findById', 'updateById', 'replaceById'];
    service.expose(local, [...methods, 'upsert', 'replaceOrCreate']);
    await service.start();
    const {dataSource} = givenRemote({pubsub});
    remote = new DefaultCrudRepository(Account, dataSource);
    read = await remote.findById('ann');
  });

  afterEach(async () => {
    await service.close();
    await pubsub.close();
  });

  async function stored(): Promise<AnyObject> {
    return JSON.parse(JSON.stringify({...(await local.findById('ann'))}));
  }

  const writes: Record<string, () => Promise<unknown>> = {
    save: () => remote.save(read),
    update: () => remote.update(read),
    upsert: () => remote.execute('Account', 'upsert', read, {}),
    replaceOrCreate: () =>
      remote.execute('Account', 'replaceOrCreate', read, {}),
  };
  for (const [name, write] of Object.entries(writes)) {
    it(`survive ${name} of a record that was read`, async () => {
      read.name = 'Anne';
      read.home!.city = 'Bergen';
      await write();
      expect(await stored()).to.eql({
        ...ANN,
        name: 'Anne',
        home: {city: 'Bergen', pin: '1'},
      });
    });
  }

  it('are set, or erased with null, by a caller that names them', async () => {
    await remote.replaceById('ann', {
      password: null as never,
      role: 'guest',
      home: {pin: '9'},
    });
    expect(await stored()).to.eql({
      id: 'ann',
      password: null,
      role: 'guest',
      home: {pin: '9'},
    });
  });

  it('stay with their item when a list changes', async () => {
    await remote.updateById('ann', {
      sites: [{city: 'Riga'}, {city: 'Bern'}, {city: 'Rome'}],
      doors: [{id: 3}, {id: 2, label: 'side'}],
    });
    const {sites, doors} = await stored();
    expect(sites).to.eql([{city: 'Riga'}, ANN.sites[1], ANN.sites[0]]);
    expect(doors).to.eql([{id: 3}, {id: 2, label: 'side', code: '5'}]);
  });

  it('are not guessed at when an item with no id is edited', async () => {
    read.sites![0].city = 'Roma';
    await expect(remote.save(read)).to.be.rejectedWith({
      code: ModelsErrorCodes.BAD_REQUEST,
    });
    expect(await stored()).to.eql(ANN);
  });
});

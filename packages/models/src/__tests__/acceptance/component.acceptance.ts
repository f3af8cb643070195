import {Context, inject} from '@loopback/core';
import {AnyObject, DefaultCrudRepository, juggler} from '@loopback/repository';
import {expect} from '@loopback/testlab';
import {PubSubBindings} from '@loopwire/pubsub';
import {ModelsBindings, ModelsComponent} from '../..';
import {
  DEVICES,
  givenApplication,
  givenListener,
  TestApplication,
  useWorlds,
} from '../fixtures/application';
import {Device, DeviceRepository, OwnerRepository} from '../fixtures/domain';

describe('ModelsComponent', () => {
  const givenWorld = useWorlds();

  it('gives one event for each write, however many instances were made', async () => {
    const world = await givenWorld();
    const {connector, modelBuilder}: AnyObject = world.db;
    const installed = (): unknown[] => [
      connector.create,
      JSON.stringify([
        connector._observers,
        modelBuilder.models.Device._observers,
      ]),
    ];
    const before = installed();
    for (let request = 0; request < 1000; request++) {
      const devices = await new Context(world.app).get<DeviceRepository>(
        DEVICES,
      );
      await devices.create({name: 'x'});
    }
    await world.app.stop();
    expect(world.service.stats()).to.containDeep({
      changes: 1000,
      published: 1000,
    });
    await world.app.start();
    await new DeviceRepository(world.db, async () => world.owners).deleteById(
      1,
    );
    expect(world.service.stats().changes).to.equal(1001);
    expect(installed()).to.eql(before);
  });

  it('leaves other models on the datasource alone', async () => {
    const world = await givenWorld({
      models: {watch: [DEVICES], prefix: 'acme/eu'},
    });
    const listener = await givenListener(world, 'acme/eu');
    await world.owners.create({id: 'ann'});
    await world.owners.devices('ann').create({name: 'a'});
    expect(await listener.topics()).to.eql(['Device/1/create']);
  });

  it('watches without a start, in any order of set-up', async () => {
    const app = new TestApplication();
    app.dataSource(new juggler.DataSource({name: 'db', connector: 'memory'}));
    app.repository(DeviceRepository);
    app.repository(OwnerRepository);
    app.component(ModelsComponent);
    await app.getRepository(OwnerRepository);
    app.configure(ModelsBindings.COMPONENT).to({watch: [DEVICES]});
    await app.getSync<DeviceRepository>(DEVICES).create({name: 'a'});
    const service = await app.get(ModelsBindings.SERVICE);
    await service.flush();
    expect(service.stats().published).to.equal(1);
    await (await app.get(PubSubBindings.SERVICE)).close();
  });

  it('watches a repository that injects a part of the request', async () => {
    class TenantRepository extends DefaultCrudRepository<Device, number> {
      constructor(@inject('tenant.db') db: juggler.DataSource) {
        super(Device, db);
      }
    }
    const app = givenApplication({models: {watch: [TenantRepository]}});
    const {key} = app.repository(TenantRepository);
    await app.start();
    for (const name of ['a', 'b']) {
      const request = new Context(app);
      request
        .bind('tenant.db')
        .to(new juggler.DataSource({connector: 'memory'}));
      await (await request.get<TenantRepository>(key)).create({name});
    }
    await app.stop();
    expect(app.getSync(ModelsBindings.SERVICE).stats().published).to.equal(2);
  });

  const refusals: [object, RegExp][] = [
    [{wacth: []}, /option "wacth" is unknown; the options are watch, expose/],
    [
      {watch: ['DeviceRepository']},
      /"DeviceRepository", which is not bound.*repositories.DeviceRepository/,
    ],
    [
      {watch: ['datasources.db']},
      /datasources.db: .*must extend DefaultCrudRepository/,
    ],
    [
      {expose: {[DEVICES]: ['fnid']}},
      /DeviceRepository: "fnid" is not a method/,
    ],
    [{expose: {[DEVICES]: ['constructor']}}, /"constructor" is not a method/],
    [{expose: {[DEVICES]: ['modelClass']}}, /"modelClass" is not a method/],
    [{expose: {[DEVICES]: ['save']}}, /as "create" and "replaceById"/],
    [{expose: [DEVICES]}, /option "expose" must be an object/],
    [{prefix: 'a/#'}, /option "prefix"/],
    [{retry: ['soon']}, /option "retry\[0\]"/],
  ];
  for (const [models, message] of refusals) {
    it(`does not start with ${JSON.stringify(models)}`, async () => {
      await expect(givenApplication({models}).start()).to.be.rejectedWith(
        message,
      );
    });
  }
});

import {AnyObject, DefaultCrudRepository, juggler} from '@loopback/repository';
import {expect} from '@loopback/testlab';
import {changeStream, ModelsErrorCodes} from '../..';
import {compact, DEVICES} from '../fixtures/application';
import {useCallers} from '../fixtures/caller';
import {Device} from '../fixtures/domain';
import {useRemotes} from '../fixtures/remote';

describe('the connector', () => {
  const givenRemote = useRemotes();
  const givenCaller = useCallers();

  const calls: Record<
    string,
    (devices: DefaultCrudRepository<Device, number>) => Promise<unknown>
  > = {
    find: devices => devices.find({where: {id: 1}, limit: 1}),
    findOne: devices => devices.findOne({where: {id: 1}}),
    findById: devices => devices.findById(1, {fields: ['name']}),
    exists: devices => devices.exists(1),
    count: devices => devices.count({id: 1}),
    create: devices => devices.create({name: 'a'}),
    updateById: devices => devices.updateById(1, {level: 1}),
    updateAll: devices => devices.updateAll({level: 1}, {id: 1}),
    replaceById: devices => devices.replaceById(1, {name: 'a'}),
    deleteById: devices => devices.deleteById(1),
    deleteAll: devices => devices.deleteAll({id: 1}),
  };
  for (const [method, call] of Object.entries(calls)) {
    it(`needs only ${method} exposed to call it`, async () => {
      const {pubsub, service} = await givenCaller({
        expose: {[DEVICES]: [method]},
      });
      const {devices} = givenRemote({pubsub});
      await call(devices);
      const {requests, refusals} = service.stats();
      expect(requests - refusals).to.equal(1);
      const other = method === 'find' ? calls.findById : calls.find;
      await expect(other(devices)).to.be.rejectedWith({
        code: ModelsErrorCodes.UNKNOWN_METHOD,
      });
    });
  }

  it('is found by the name of its package', async () => {
    const {pubsub} = await givenCaller();
    const source = new juggler.DataSource({
      connector: '@loopwire/models',
      pubsub,
    });
    expect(await new DefaultCrudRepository(Device, source).count()).to.eql({
      count: 1,
    });
  });

  it("gives what the backend's hooks have set", async () => {
    const backend = await givenCaller();
    backend.devices.modelClass.observe(
      'before save',
      async ({instance}: AnyObject) => {
        instance.seen = new Date(0);
      },
    );
    const {devices} = givenRemote({pubsub: backend.pubsub});
    const made = [
      await devices.create({name: 'a'}),
      ...(await devices.createAll([{name: 'a'}])),
    ];
    expect(made.map(({id, seen}) => [id, seen])).to.eql([
      [2, new Date(0)],
      [3, new Date(0)],
    ]);
  });

  it("runs the caller's own hooks", async () => {
    const {devices} = givenRemote({pubsub: (await givenCaller()).pubsub});
    const plain = await devices.findById(1);
    devices.modelClass.observe('loaded', async ({data}: AnyObject) => {
      data.level = 5;
    });
    expect(await devices.findById(1)).to.eql(Object.assign(plain, {level: 5}));
  });

  it("serves the juggler model's own methods", async () => {
    const {owners} = givenRemote({pubsub: (await givenCaller()).pubsub});
    const model: AnyObject = owners.modelClass;
    await model.upsert({id: 'b', name: '1'});
    await model.replaceOrCreate({id: 'c'});
    const instance = await model.findById('b');
    instance.name = '2';
    await instance.save();
    await (await model.findOne({where: {id: 'c'}})).destroy();
    expect(compact(await owners.find())).to.eql([
      {id: 'ann'},
      {id: 'b', name: '2'},
    ]);
  });

  it("sends the call's token, or else the datasource's", async () => {
    const tokens: unknown[] = [];
    const {pubsub} = await givenCaller({
      authenticate: token => tokens.push(token),
    });
    const {devices, owners} = givenRemote({
      pubsub,
      token: async () => 'shared',
    });
    await devices.findById(1);
    await owners.findById('ann', {include: ['devices']}, {token: 'own'});
    expect(tokens).to.eql(['shared', 'own', 'own']);
  });

  it('refuses what it cannot send', async () => {
    const backend = await givenCaller();
    const {devices} = givenRemote({pubsub: backend.pubsub});
    await expect(devices.deleteAll({level: NaN})).to.be.rejectedWith({
      statusCode: 400,
    });
    await expect(
      devices.deleteAll({name: {like: /x/}} as object),
    ).to.be.rejectedWith(/use \{regexp/);
    await expect(devices.count({}, {transaction: {}})).to.be.rejectedWith({
      code: 'LOOPWIRE_UNSUPPORTED',
    });
    await expect(devices.execute('SELECT 1', [])).to.be.rejectedWith(
      /execute takes/,
    );
    expect(() => changeStream(backend.devices)).to.throw(
      /not a remote repository/,
    );
    expect(() => backend.service.watch(devices)).to.throw(/cannot be watched/);
    expect(backend.service.stats().requests).to.equal(0);
  });
});

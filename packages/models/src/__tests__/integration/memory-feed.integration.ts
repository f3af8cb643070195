import {AnyObject} from '@loopback/repository';
import {expect} from '@loopback/testlab';
import {ModelsErrorCodes} from '../..';
import {givenListener, useWorlds} from '../fixtures/application';
import {feedSuite} from '../fixtures/feed-suite';

describe('the change feed on the memory connector', () => {
  describe('every way of writing', () => feedSuite(() => ({})));

  describe('transactions and faults', () => {
    const givenWorld = useWorlds();

    it('waits for the commit, and gives nothing after a rollback', async () => {
      const world = await givenWorld();
      const listener = await givenListener(world);
      const db: AnyObject = world.db;
      const [kept, undone] = [db.transaction(), db.transaction()];
      const write = kept.models.Device.create({name: 'kept'});
      undone.models.Device.create({name: 'undone'}, () => {});
      expect(await listener.topics()).to.eql([]);
      expect(world.invalidated).to.eql([]);
      await new Promise(resolve => undone.rollback(resolve));
      await new Promise(resolve => kept.commit(resolve));
      await write;
      expect((await listener.take()).map(({change}) => change)).to.eql([
        {target: 1, type: 'create', data: {id: 1, name: 'kept'}},
      ]);
      expect(world.invalidated).to.eql([['Device', 'Device:1']]);
      // The juggler leaves the abandoned write waiting, with a timer.
      undone.emit('error', new Error('rolled back'));
    });

    it('publishes the records that a failed createAll left', async () => {
      const world = await givenWorld();
      const listener = await givenListener(world);
      const write = world.owners.createAll([{id: 'a'}, {id: 'b'}, {id: 'a'}]);
      await expect(write).to.be.rejectedWith({statusCode: 409});
      expect(await listener.topics()).to.eql([
        'Owner/a/create',
        'Owner/b/create',
      ]);
    });

    it('publishes the id alone when the record cannot be read', async () => {
      const world = await givenWorld();
      await world.devices.create({name: 'a'});
      const listener = await givenListener(world);
      world.devices.modelClass.observe('loaded', async () => {
        throw new Error('no key');
      });
      await world.devices.updateById(1, {level: 1});
      expect((await listener.take()).at(-1)!.change).to.eql({
        target: 1,
        type: 'update',
        data: {id: 1},
      });
      expect(world.failures.map(({code}) => code)).to.eql([
        ModelsErrorCodes.READ_FAILED,
      ]);
    });

    it('writes and publishes although the cache fails', async () => {
      const world = await givenWorld();
      const listener = await givenListener(world);
      world.app
        .bind('loopwire.cache.service')
        .to({invalidate: () => Promise.reject(new Error('down'))});
      await world.devices.create({name: 'a'});
      expect(await listener.topics()).to.eql(['Device/1/create']);
      expect(world.failures.map(({code}) => code)).to.eql([
        ModelsErrorCodes.INVALIDATION_FAILED,
      ]);
    });

    it('gives up a change that no broker would take, and goes on', async () => {
      const world = await givenWorld({pubsub: {maxPayloadBytes: 200}});
      const listener = await givenListener(world);
      await world.devices.createAll([{name: 'x'.repeat(200)}, {name: 'b'}]);
      expect(await listener.topics()).to.eql(['Device/2/create']);
      expect(world.failures).to.containDeep([
        {
          code: ModelsErrorCodes.CHANGES_LOST,
          topics: ['loopback/changes/Device/1/create'],
        },
      ]);
    });
  });
});

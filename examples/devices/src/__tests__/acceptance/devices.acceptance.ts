import {Client, expect} from '@loopback/testlab';
import {
  needs,
  startMongoDB,
  startMosquitto,
  startPostgres,
  startRabbitMQ,
  startRedis,
  TestServer,
  waitFor,
} from '@loopwire/test-support';
import {DeviceRepository} from '../../repositories';
import {Settings} from '../../settings';
import {
  givenApplication,
  givenEventStream,
  HIT,
  MISS,
  Running,
} from './test-helper';

describe('the devices example', () => {
  const servers: TestServer[] = [];
  const urlOf = async (starting: Promise<TestServer>) => {
    const server = await starting;
    servers.push(server);
    return server.url;
  };

  describe('in process', () => itWorks(async () => ({})));

  describe('on Redis and Mosquitto', () => {
    needs('redis', 'mosquitto');
    itWorks(async () => ({
      redisUrl: await urlOf(startRedis()),
      brokerUrl: await urlOf(startMosquitto()),
    }));
  });

  describe('on PostgreSQL, Redis and RabbitMQ', () => {
    needs('postgres', 'redis', 'rabbitmq');
    itWorks(async () => ({
      databaseUrl: await urlOf(startPostgres()),
      redisUrl: await urlOf(startRedis()),
      brokerUrl: await urlOf(startRabbitMQ()),
    }));
  });

  describe('on MongoDB', () => {
    needs('mongodb');
    itWorks(async () => ({databaseUrl: await urlOf(startMongoDB())}));
  });

  function itWorks(givenSettings: () => Promise<Settings>) {
    let running: Running | undefined;
    let client: Client;
    let url: string;

    before(async () => {
      running = await givenApplication(await givenSettings());
      ({client, url} = running);
    });
    after(async () => {
      await running?.app.stop();
      await Promise.all(servers.splice(0).map(server => server.stop()));
    });

    const read = (path: string, status: string) =>
      client.get(path).expect(200).expect('cache-status', status);
    const warm = (path: string) => waitFor(() => read(path, HIT));
    const givenDevice = async (ownerId = 'lab') =>
      (
        await client
          .post('/devices')
          .send({name: 'Kettle', ownerId})
          .expect(200)
      ).body;

    it('has starting data and the API explorer', async () => {
      await client.get('/devices/count').expect(200, {count: 3});
      await client.get('/explorer/').expect(200, /LoopBack API Explorer/);
      const {paths} = (await client.get('/openapi.json')).body;
      expect(paths['/devices'].post.callbacks).to.have.keys('deviceWatcher');
    });

    it('invalidates the list on a POST, whose callback reaches a subscriber', async () => {
      await warm('/devices');
      const device = await givenDevice('a/b');
      expect((await read('/devices', MISS)).body).to.containDeep([device]);

      const notices = () => client.get('/owners/a%2Fb/notices');
      await waitFor(async () => (await notices()).body.length > 0);
      expect((await notices()).body).to.eql([
        {ownerId: 'a/b', topic: `/api/a%2Fb/devices/POST/${device.id}`, device},
      ]);
    });

    it('is fresh after each kind of write, and keeps other devices cached', async () => {
      const {id} = await givenDevice();
      const path = `/devices/${id}`;
      const devices = await running!.app.getRepository(DeviceRepository);
      const writes = {
        patched: (name: string) => client.patch(path).send({name}).expect(204),
        put: (name: string) =>
          client.put(path).send({name, ownerId: 'lab'}).expect(204),
        bulk: (name: string) =>
          client.patch(`/devices?where[id]=${id}`).send({name}).expect(200),
        script: (name: string) => devices.updateById(id, {name}),
      };
      await warm('/devices/1');
      for (const [name, write] of Object.entries(writes)) {
        await warm(path);
        await write(name);
        expect((await read(path, MISS)).body.name).to.equal(name);
      }
      await client.del(path).expect(204);
      await client.get(path).expect(404);
      await read('/devices/1', HIT);
    });

    it('streams changes', async () => {
      const changes = await givenEventStream(`${url}/devices/changes`);
      const {id} = await givenDevice();
      await client.del(`/devices/${id}`);
      await waitFor(() =>
        expect(changes).to.containDeep([
          {target: id, type: 'create', data: {name: 'Kettle'}},
          {target: id, type: 'remove'},
        ]),
      );
    });

    it("keeps nothing of a device past its owner's limit", async () => {
      const devices = await running!.app.getRepository(DeviceRepository);
      const device = {name: 'Lamp', ownerId: 'full'};
      const changes = await givenEventStream(`${url}/devices/changes`);
      await devices.createAll(Array(100).fill(device));
      await client
        .post('/devices')
        .send({...device, name: 'Extra'})
        .expect(409);
      const {id} = await givenDevice();
      await waitFor(() => expect(changes).to.containDeep([{target: id}]));
      expect(changes).not.to.containDeep([{data: {name: 'Extra'}}]);
      expect(await devices.count({ownerId: 'full'})).to.eql({count: 100});
    });

    it('stores a reading from a subscriber, which refreshes the device', async () => {
      const path = `/devices/${(await givenDevice()).id}`;
      const events = await givenEventStream(`${url}${path}/events`);
      await warm(path);
      await client.post(`${path}/readings`).send({value: 21.5}).expect(204);
      await waitFor(async () => (await client.get(`${path}/readings`)).body[0]);
      expect((await client.get(path)).body.lastReading).to.equal(21.5);
      await waitFor(() => expect(events).to.eql([{value: 21.5}]));
      await client.get('/devices/999/events').expect(404);
    });

    it('shows a new reading in a device that includes them', async () => {
      const {id} = await givenDevice();
      const path = `/devices/${id}?filter[include][]=readings`;
      const devices = await running!.app.getRepository(DeviceRepository);
      await warm(path);
      await devices.readings(id).create({value: 3, time: new Date()});
      const {readings} = (await read(path, MISS)).body;
      expect(readings).to.containDeep([{value: 3}]);
    });

    it('retries a signed webhook until the receiver takes it', async () => {
      const attempts = await givenEventStream(`${url}/webhooks/attempts`);
      const {body: device} = await client
        .post('/devices/1/reports')
        .send({callbackUrl: `${url}/receiver?failures=1`})
        .expect(200);
      await waitFor(() => attempts.length === 2);
      expect(attempts).to.containDeepOrdered([
        {statusCode: 503},
        {statusCode: 204},
      ]);
      const {received} = (await client.get('/receiver')).body;
      expect(received).to.containDeep([{attempts: 2, payload: device}]);
    });

    it('refuses an unsigned webhook, and a bad callbackUrl', async () => {
      await client.post('/receiver').send({id: 1}).expect(401);
      await client
        .post('/devices/1/reports')
        .send({callbackUrl: 'not a URL'})
        .expect(422, /report/);
    });
  }
});

import {AnyObject} from '@loopback/repository';
import {expect} from '@loopback/testlab';
import {deferred} from '@loopwire/test-support';
import {ModelsErrorCodes, RemoteCall} from '../..';
import {DEVICES} from '../fixtures/application';
import {useCallers} from '../fixtures/caller';

describe('the backend', () => {
  const givenCaller = useCallers();
  const statusOf = async (reply: Promise<AnyObject>): Promise<number> =>
    (await reply).err?.statusCode ?? 200;

  it('answers the exposed methods and no others', async () => {
    const {call, service} = await givenCaller({expose: {[DEVICES]: ['count']}});
    for (const method of [
      'find',
      'deleteAll',
      'execute',
      'rename',
      'constructor',
      '__proto__',
      'COUNT',
    ]) {
      expect((await call(`Device/static/${method}`)).err).to.containDeep({
        statusCode: 405,
        code: ModelsErrorCodes.UNKNOWN_METHOD,
      });
    }
    expect((await call('Owner/static/count')).err).to.containDeep({
      statusCode: 404,
      failCode: 'Not Found',
      code: ModelsErrorCodes.UNKNOWN_MODEL,
    });
    expect(await call('Device/static/count')).to.eql({err: null, data: 1});
    expect(service.stats()).to.containDeep({
      requests: 9,
      refusals: 8,
      failures: 0,
    });
  });

  it("knows LoopBack 3's names", async () => {
    const {call} = await givenCaller();
    const steps: [string, unknown[], unknown][] = [
      ['static/upsert', [{id: 'b', name: '1'}], {id: 'b', name: '1'}],
      [
        'static/patchOrCreate',
        [{id: 'b', password: 'p'}],
        {id: 'b', name: '1'},
      ],
      ['static/replaceOrCreate', [{id: 'b'}], {id: 'b'}],
      ['static/replaceOrCreate', [{id: 7}], {id: '7'}],
      ['b/patchAttributes', [{name: '2'}], {id: 'b', name: '2'}],
      ['static/replaceById', ['b', {name: '3'}], {id: 'b', name: '3'}],
      ['static/updateAll', [{name: '3'}, {name: '4'}], {count: 1}],
      ['static/updateAll', [{name: '5'}], {count: 3}],
      ['static/findOne', [{where: {id: 'b'}}], {id: 'b', name: '5'}],
      ['b/exists', [], true],
      ['static/destroyById', ['b'], {count: 1}],
      ['static/deleteById', ['b'], {count: 0}],
      ['static/findOne', [{where: {id: 'b'}}], null],
      ['static/create', [[{id: 'c'}, {id: 'd'}]], [{id: 'c'}, {id: 'd'}]],
      ['static/create', [[]], []],
    ];
    for (const [path, args, data] of steps) {
      expect(await call(`Owner/${path}`, ...args)).to.eql({err: null, data});
    }
  });

  it('refuses a malformed request, or one that disagrees with its key', async () => {
    const {send, call, devices} = await givenCaller();
    const good = {model: 'Device', method: 'deleteById', args: [1]};
    const deep = JSON.parse(`${'['.repeat(40)}${']'.repeat(40)}`);
    for (const body of [
      '',
      'delete',
      null,
      [good],
      Buffer.from([0xff, 0x00]),
      {...good, args: 1},
      {...good, args: deep},
      {...good, token: {}},
      {...good, id: 1},
      {...good, model: 'Owner'},
      {...good, method: 'count'},
      ...[null, '', ' ', 'one', true, [1], {neq: null}, '9007199254740993'].map(
        id => ({...good, args: [id]}),
      ),
    ]) {
      const {err} = await send('Device/static/deleteById', body);
      expect(err).to.containDeep({
        statusCode: 400,
        code: ModelsErrorCodes.BAD_REQUEST,
      });
    }
    for (const [path, ...args] of [
      ['2/deleteById', 1],
      ['2/deleteAll'],
      ['static/updateAttributes', {name: 'x'}],
      ['static/create', 'lamp'],
      ['static/create', JSON.parse('{"name":"x","__proto__":{}}')],
      ['static/create', {name: 'x', owner: {}}],
      ['1/updateAttributes', {$rename: {secret: 'name'}}],
      ['1/updateAttributes', {}],
      ['1/updateAttributes', {id: 2, name: 'x'}],
      ['1/updateAttributes', {seen: 'yesterday'}],
      ['static/create', {name: 'x', seen: 'yesterday'}],
    ]) {
      expect([
        path,
        args,
        await statusOf(call(`Device/${path}`, ...args)),
      ]).to.eql([path, args, 400]);
    }
    const misspelt = {
      model: 'Device',
      method: 'deleteAll',
      arguments: [{id: 9}],
    };
    for (const body of [misspelt, {...misspelt, args: null}]) {
      expect(await statusOf(send('Device/static/deleteAll', body))).to.equal(
        400,
      );
    }
    expect(await devices.find({fields: ['id', 'name']})).to.containDeep([
      {id: 1, name: 'lamp'},
    ]);
  });

  it('reads a body with a byte-order mark, and an id as text', async () => {
    const {send} = await givenCaller();
    const text =
      '\uFEFF{"model":"Device","method":"exists","args":[" 01 "]}\r\n';
    for (const encoding of ['utf8', 'utf16le'] as const) {
      const reply = await send(
        'Device/static/exists',
        Buffer.from(text, encoding),
      );
      expect(reply).to.eql({err: null, data: true});
    }
  });

  it("ignores a caller's attempt to pass options", async () => {
    const {call} = await givenCaller();
    expect(
      await statusOf(call('Device/static/create', {}, {validate: false})),
    ).to.equal(422);
  });

  it('sends no stack, and no message with a 5xx', async () => {
    const {call, failures} = await givenCaller();
    expect((await call('Device/static/fail', {code: 'DISK'})).err).to.eql({
      message: 'Internal Server Error',
      statusCode: 500,
      failCode: 'Internal Server Error',
      code: 'DISK',
    });
    expect(failures).to.containDeep([{message: 'It broke at /srv/app'}]);
    const conflict = {status: 409, details: {id: 1, secret: 's'}};
    expect((await call('Device/static/fail', conflict)).err).to.eql({
      message: 'It broke at /srv/app',
      statusCode: 409,
      failCode: 'Conflict',
      name: 'Error',
      details: {id: 1},
    });
  });

  it('answers 413 when the result does not fit a message', async () => {
    const {call, devices} = await givenCaller();
    await devices.createAll(Array(3).fill({name: 'x'.repeat(400_000)}));
    expect(await statusOf(call('Device/static/find'))).to.equal(413);
  });

  it('authenticates the token, and gives the repository the principal', async () => {
    const {send} = await givenCaller({
      async authenticate(token) {
        if (token === 'broken') throw new Error('bad signature');
        return token === 'good' && {name: 'ann'};
      },
    });
    const ask = (token?: string): Promise<AnyObject> =>
      send('Device/static/whoAmI', {model: 'Device', method: 'whoAmI', token});
    expect(await ask('good')).to.eql({err: null, data: {name: 'ann'}});
    for (const token of [undefined, 'other', 'broken']) {
      expect((await ask(token)).err).to.containDeep({
        statusCode: 401,
        code: ModelsErrorCodes.UNAUTHENTICATED,
      });
    }
  });

  it('shows authorize one name and one form for each call', async () => {
    const seen: RemoteCall[] = [];
    const {call, devices} = await givenCaller({
      authenticate: () => 'ann',
      authorize: asked => seen.push(asked) === 2,
    });
    expect(
      await statusOf(call('Device/1/patchAttributes', {level: 1})),
    ).to.equal(403);
    expect(
      await statusOf(call('Device/static/create', [{name: 'a'}, {name: 'b'}])),
    ).to.equal(403);
    const base = {principal: 'ann', model: 'Device'};
    expect(seen).to.eql([
      {...base, method: 'updateById', args: [1, {level: 1}]},
      {...base, method: 'create', args: [{name: 'a'}]},
      {...base, method: 'create', args: [{name: 'b'}]},
    ]);
    expect(await devices.count()).to.eql({count: 1});
  });

  it('finishes the request in hand when the application stops', async () => {
    const [entered, leave] = [deferred(), deferred<boolean>()];
    const {call, app, service} = await givenCaller({
      authorize: () => (entered.resolve(), leave.promise),
    });
    const reply = call('Device/static/deleteById', 1);
    await entered.promise;
    const stopped = app.stop();
    setImmediate(() => leave.resolve(true));
    expect(await reply).to.eql({err: null, data: {count: 1}});
    await stopped;
    expect(service.stats()).to.containDeep({published: 3, lost: 0});
  });
});

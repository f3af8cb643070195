import {AnyObject} from '@loopback/repository';
import {expect} from '@loopback/testlab';
import fc from 'fast-check';
import {ModelsErrorCodes, RemoteCall} from '../..';
import {DEVICES, OWNERS} from '../fixtures/application';
import {Caller, useCallers} from '../fixtures/caller';

describe('filters from the wire', () => {
  const givenCaller = useCallers();
  let call: Caller['call'];
  let caller: Caller;
  beforeEach(async () => ({call} = caller = await givenCaller()));

  async function expectRefused(
    path: string,
    ...args: unknown[]
  ): Promise<void> {
    const {err} = await call(path, ...args);
    expect([args, err?.statusCode, err?.code]).to.eql([
      args,
      400,
      ModelsErrorCodes.INVALID_FILTER,
    ]);
  }

  it('cannot probe a hidden property', async () => {
    const like = {like: 'h%'};
    for (const where of [
      {secret: like},
      {['SECRET']: like},
      {'secret.length': 7},
      {or: [{name: 'x'}, {and: [{secret: like}]}]},
      {or: {0: {secret: like}}},
      {'site.pin': like},
      {site: {pin: like}},
      {site: like},
      {'owner.password': like},
      {$where: 'this.secret'},
    ]) {
      await expectRefused('Device/static/find', {where});
      await expectRefused('Device/static/findOne', {where});
      await expectRefused('Device/static/count', where);
      await expectRefused('Device/static/updateAll', where, {level: 1});
      await expectRefused('Device/static/deleteAll', where);
      await expectRefused('Owner/static/findById', 'ann', {
        include: [{relation: 'devices', scope: {where}}],
      });
    }
    for (const order of [
      'secret',
      ['name', 'secret DESC'],
      'name, secret',
      'site',
      'name secret',
    ]) {
      await expectRefused('Device/static/find', {order});
    }
  });

  it('give no hidden property, whatever they include', async () => {
    const scope = {include: ['owner'], fields: ['ownerId', 'secret', 'site']};
    const {data} = await call('Owner/static/find', {
      include: [{relation: 'devices', scope}],
    });
    expect(data).to.eql([
      {
        id: 'ann',
        devices: [{ownerId: 'ann', site: {city: 'Oslo'}, owner: {id: 'ann'}}],
      },
    ]);
  });

  it('include only models whose find is exposed', async () => {
    const refusal = {statusCode: 403, code: ModelsErrorCodes.FORBIDDEN};
    const include = ['owner'];
    for (const owners of [{}, {[OWNERS]: ['count']}] as AnyObject[]) {
      const expose = {[DEVICES]: ['find', 'findOne', 'findById'], ...owners};
      ({call} = await givenCaller({expose}));
      for (const reply of [
        await call('Device/static/find', {include}),
        await call('Device/static/findOne', {include: {relation: 'owner'}}),
        await call('Device/static/findById', 1, {include}),
      ]) {
        expect(reply.err).to.containDeep(refusal);
      }
    }
  });

  it('have each include authorized as a find, at any depth', async () => {
    const seen: RemoteCall[] = [];
    ({call} = await givenCaller({authorize: asked => seen.push(asked) < 3}));
    const scope = {limit: 1, include: ['devices']};
    const filter = {include: [{relation: 'owner', scope}]};
    const {err} = await call('Device/static/findOne', filter);
    expect(err.statusCode).to.equal(403);
    expect(seen.map(({model, method, args}) => [model, method, args])).to.eql([
      ['Device', 'findOne', [filter]],
      ['Owner', 'find', [scope]],
      ['Device', 'find', [undefined]],
    ]);
  });

  it('work as people write them', async () => {
    for (const filter of [
      null,
      {where: null, order: '', limit: '1', skip: 0},
      {order: ' name  desc , id '},
      {where: {'site.city': 'Oslo', id: '1'}},
      {where: {name: {ilike: 'LA%'}, level: null}},
      {include: 'owner', fields: ['id', 'ownerId']},
      {include: {relation: 'owner'}},
      {fields: 'id'},
    ]) {
      expect([filter, await call('Device/static/find', filter)]).to.containDeep(
        [filter, {err: null, data: [{id: 1}]}],
      );
    }
  });

  it('are refused with the cause when malformed', async () => {
    for (const filter of [
      'name=lamp',
      {name: 'lamp'},
      {where: []},
      {where: {or: []}},
      {where: {seen: {gt: 'yesterday'}}},
      {where: {name: {contanis: 'l'}}},
      {where: {level: {gt: 1, lt: 5, foo: 1}}},
      {where: {level: {}}},
      {limit: -1},
      {limit: 'ten'},
      {order: 5},
      {fields: [1]},
      {include: ['nothing']},
      {include: [null]},
    ]) {
      await expectRefused('Device/static/find', filter);
    }
  });

  it('keep both bounds of a range', async () => {
    await caller.devices.createAll(
      [1, 5, 9].map(level => ({name: 'x', level})),
    );
    expect(
      await call('Device/static/deleteAll', {level: {gt: 2, lt: 8}}),
    ).to.eql({err: null, data: {count: 1}});
  });

  it('never give a 5xx or a secret', async () => {
    const key = fc.constantFrom(
      ...'where order fields include relation scope limit and or inq between like regexp neq gt id name level seen site site.city secret owner devices'.split(
        ' ',
      ),
    );
    const leaf = fc.oneof(key, fc.constantFrom(null, true, 0, 1, '', '(', '%'));
    const value = fc.anything({key, values: [leaf], maxDepth: 3, maxKeys: 2});
    const filter = fc.oneof(
      value,
      fc.record({where: fc.dictionary(key, value, {maxKeys: 1})}),
    );
    await fc.assert(
      fc.asyncProperty(filter, async given => {
        const reply: AnyObject = await call('Device/static/find', given);
        expect(reply.err?.statusCode ?? 200).to.be.below(500);
        expect(JSON.stringify(reply)).not.to.match(/hunter2/);
      }),
      {seed: 6, numRuns: 2000},
    );
  });
});

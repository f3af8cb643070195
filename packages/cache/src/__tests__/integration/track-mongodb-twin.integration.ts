import {expect} from '@loopback/testlab';
import {useDatabase} from '@loopwire/test-support';
import fc from 'fast-check';
import {caughtUp} from '../fixtures/issue-tracker';
import {Untyped, useShops} from '../fixtures/orders';

// Few values, so that generated filters and writes often meet.
const id = fc.constantFrom<unknown>(1, 2, 3, 4, 'x', 'X');
const scalar = fc.constantFrom<unknown>(1, 2, 2.5, 'a', 'A', 'b', null, true);
const value = fc.oneof(
  {arbitrary: scalar, weight: 4},
  fc.array(scalar, {maxLength: 3}),
  fc.record({k: scalar}),
  fc.array(fc.record({k: scalar}), {maxLength: 2}),
);
const field = fc.constantFrom('p', 'q', 'r');
const path = fc.oneof(
  {arbitrary: field, weight: 3},
  fc.tuple(field, fc.constantFrom('k', '0')).map(parts => parts.join('.')),
);
const pair = (key: fc.Arbitrary<string>, of: fc.Arbitrary<unknown>) =>
  fc.tuple(key, of).map(([name, each]) => ({[name]: each}));
const operator = (name: string, of: fc.Arbitrary<unknown>) =>
  pair(fc.constant(name), of);
const document = fc.dictionary(field, value, {noNullPrototype: true} as object);

const condition = fc.oneof(
  {arbitrary: scalar, weight: 6},
  value,
  operator('$in', fc.array(scalar, {maxLength: 2})),
  operator('$ne', scalar),
  fc.record({
    $in: fc.array(scalar, {minLength: 1, maxLength: 3}),
    $size: fc.nat(2),
  }),
  operator('$gt', scalar),
  operator('$exists', fc.boolean()),
  operator('$elemMatch', fc.record({k: scalar})),
);
const clause = fc.oneof(
  {arbitrary: pair(path, condition), weight: 4},
  operator('_id', id),
);
const filter = fc.oneof(
  {arbitrary: clause, weight: 3},
  {
    arbitrary: fc.tuple(clause, clause).map(([a, b]) => ({...a, ...b})),
    weight: 3,
  },
  pair(
    fc.constantFrom('$or', '$and', '$nor'),
    fc.array(clause, {minLength: 1, maxLength: 2}),
  ),
  clause.map(each => ({...each, $expr: {$eq: ['$p', '$q']}})),
);
const collation = fc.oneof(
  {arbitrary: fc.constant({}), weight: 5},
  fc.constant({collation: {locale: 'en', strength: 1}}),
);
const update = fc.oneof(
  {arbitrary: operator('$set', pair(path, value)), weight: 4},
  operator('$unset', pair(path, fc.constant(1))),
  operator('$inc', pair(path, fc.constantFrom(1, -1))),
  pair(
    fc.constantFrom('$push', '$addToSet', '$pull', '$max', '$setOnInsert'),
    pair(field, scalar),
  ),
  operator('$pop', pair(field, fc.constant(-1))),
  operator('$rename', pair(field, field)),
  fc.tuple(field, field).map(([to, from]) => [{$set: {[to]: `$${from}`}}]),
);
const byId = fc.oneof(
  {arbitrary: operator('_id', id), weight: 6},
  fc.tuple(id, clause).map(([_id, more]) => ({...more, _id})),
  filter,
);
const options = fc
  .tuple(collation, fc.boolean())
  .map(([given, upsert]) => ({...given, upsert}));

const call = (method: string, ...args: fc.Arbitrary<unknown>[]) =>
  fc.tuple(fc.constant(method), ...args);
const findOptions = fc
  .tuple(
    collation,
    fc.option(field, {nil: undefined}),
    fc.record(
      {
        limit: fc.nat(2),
        skip: fc.nat(1),
        projection: fc.constantFrom({p: 1}, {_id: 0, q: 1}, {_id: 0}),
      },
      {requiredKeys: []},
    ),
  )
  // The id, by the code points of its text, makes each order complete.
  .map(([given, by, rest]) => ({
    ...given,
    ...rest,
    sort: {...(by && {[by]: 1}), _id: 1},
  }));
const READ = fc.oneof(
  {arbitrary: call('find', filter, findOptions), weight: 4},
  call('countDocuments', filter, collation),
  call('distinct', field, filter),
);
const WRITE = fc.oneof(
  {arbitrary: call('updateOne', byId, update, options), weight: 6},
  {
    arbitrary: call(
      'insertOne',
      fc.tuple(id, document).map(([_id, rest]) => ({...rest, _id})),
    ),
    weight: 2,
  },
  {
    arbitrary: call('replaceOne', operator('_id', id), document, options),
    weight: 2,
  },
  call('findOneAndUpdate', byId, update, options),
  call('deleteOne', byId, collation),
  call('updateMany', filter, update),
);

async function run(collection: Untyped, given: unknown[]) {
  const [method, ...args] = structuredClone(given) as [string, ...unknown[]];
  try {
    const result = await collection[method](...args);
    return await Promise.resolve(result?.toArray?.() ?? result);
  } catch (error: Untyped) {
    // The server refuses some of what is generated, such as `$inc` of text.
    if (typeof error.code !== 'number') throw error;
    return error.code;
  }
}

describe('generated reads of MongoDB under `track`, and their uncached twins', () => {
  const database = useDatabase('mongodb');

  for (const [seed, version, writer] of [
    [1, 6, 'this'],
    [2, 7, 'this'],
    [3, 6, 'another'],
  ] as const) {
    describe(`through connector ${version}`, () => {
      const shops = useShops(database, version);

      it(`are equal after each write by ${writer} program`, async () => {
        const isExternal = writer === 'another';
        const shop = await shops.started({track: {external: isExternal}});
        const own = shop.collection('Counter');
        const written = isExternal ? shops.other.collection('Counter') : own;
        const reads = fc.sample(READ, {seed, numRuns: 60});
        const writes = fc.sample(WRITE, {seed, numRuns: isExternal ? 80 : 150});
        let hits = 0;
        for (const write of writes) {
          await run(written, write);
          if (isExternal) await caughtUp(shop);
          await Promise.all(
            reads.map(async (read, at) => {
              const {json, hit} = await shop.cached(`${at}`, () =>
                run(own, read),
              );
              if (!hit) return;
              hits++;
              const label = `${JSON.stringify(read)} after ${JSON.stringify(write)}`;
              expect([label, json]).to.eql([
                label,
                JSON.stringify(await run(own, read)),
              ]);
            }),
          );
        }
        expect(hits).to.be.above(reads.length * writes.length * 0.25);
      }).timeout(240_000);
    });
  }
});

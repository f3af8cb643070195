// node checks.js <mode> <order> <copies>: runs the checks of one mode on a new
// application, and prints the failures as JSON.
import type {Context} from '@loopback/core';
import {CachedFetchBindings} from '@loopwire/proxy/loopback';
import {waitFor} from '@loopwire/test-support';
import assert from 'node:assert/strict';
import {
  ComponentName,
  COMPONENTS,
  PLACES,
  startApplication,
  Wired,
} from './application';
import {loadAnotherCopy, loadLoopBack, LoopBack} from './loopback-copies';

/** What has a copy of LoopBack other than the one that Loopwire resolves. */
export type Copies = 'nothing' | 'an extension' | 'the application';

interface Notes {
  add(id: number, fails?: boolean): Promise<void>;
  exists(id: number): Promise<boolean>;
}

async function call({app}: Wired, path: string, tenant = 'a', method = 'GET') {
  const headers = {'x-tenant': tenant};
  const response = await fetch(app.restServer.url + path, {method, headers});
  const isHit = response.headers.get('cache-status') === 'loopwire; hit';
  return {status: response.status, text: await response.text(), isHit};
}

async function checkTenants(
  wired: Wired,
  places: readonly string[] = PLACES,
): Promise<void> {
  for (const place of places) {
    for (const [index, tenant] of ['a', 'b', 'a', 'b'].entries()) {
      const {text, isHit} = await call(wired, `/tenant/${place}`, tenant);
      assert.deepEqual(
        {place, text, isHit},
        {place, text: JSON.stringify({tenant}), isHit: index > 1},
      );
    }
  }
}

export const CHECKS: [string, (wired: Wired) => Promise<void>][] = [
  [
    'gives each tenant its own response, wherever the provider is bound',
    checkTenants,
  ],

  [
    'runs @transactional on what a factory makes, each time',
    async ({app}) => {
      const places: [Context, string][] = [
        [app, 'repositories.Unwatched'],
        [app.restServer, 'made.inServer'],
      ];
      let id = 100;
      for (const [context, key] of [...places, ...places]) {
        const notes = await context.get<Notes>(key);
        await notes.add(++id);
        assert.equal(await notes.exists(id), true);
        await assert.rejects(notes.add(++id, true), /refused/);
        assert.equal(await notes.exists(id), false);
      }
    },
  ],

  [
    "caches and invalidates a service's method",
    async wired => {
      const read = async (tenant: string) =>
        (await call(wired, '/counter', tenant)).text;
      assert.deepEqual(
        [await read('a'), await read('b'), await read('a')],
        ['a 1', 'b 2', 'a 1'],
      );
      await call(wired, '/notes/1', 'a', 'POST');
      assert.equal(await read('a'), 'a 3');
    },
  ],

  [
    'tracks queries',
    async wired => {
      await call(wired, '/notes');
      assert.equal((await call(wired, '/notes')).isHit, true);
      await call(wired, '/notes/2', 'a', 'POST');
      assert.match((await call(wired, '/notes')).text, /"id":2\b/);
    },
  ],

  [
    'answers at the edge',
    async wired => {
      await waitFor(async () => {
        const {requests} = wired;
        const {isHit} = await call(wired, '/edge');
        return isHit && wired.requests === requests;
      });
    },
  ],

  [
    'publishes, calls back and streams a commit, but no rollback',
    async wired => {
      const {app, topics} = wired;
      const stream = (
        await fetch(`${app.restServer.url}/events`)
      ).body!.getReader();
      assert.equal(
        (await call(wired, '/notes/3?fails=true', 'a', 'POST')).status,
        409,
      );
      await call(wired, '/notes/004', 'a', 'POST');
      const sent = (id: number) =>
        topics.filter(topic => topic.split('/').includes(`${id}`));
      // `@publish`, `@callback` and the change feed each send one.
      await waitFor(() => sent(4).length === 3);
      assert.deepEqual(sent(3), []);
      let text = '';
      while (!text.includes('{"id":4}')) {
        text += Buffer.from((await stream.read()).value!).toString();
      }
      await stream.cancel();
    },
  ],

  [
    'binds the cached fetch',
    async ({app}) => {
      const cachedFetch = await app.get(CachedFetchBindings.FETCH);
      const response = await cachedFetch(`${app.restServer.url}/edge`);
      assert.equal(await response.text(), '{}');
    },
  ],
];

type Failures = Record<string, string>;

async function runChecks(wired: Wired, checks: typeof CHECKS) {
  const failures: Failures = {};
  for (const [name, check] of checks) {
    await check(wired).catch(error => (failures[name] = String(error.stack)));
  }
  await wired.app.stop();
  return failures;
}

async function checkRestored(...[order, lb, extension]: Setup) {
  const methods = () =>
    [lb, extension, loadLoopBack()].flatMap(copy => [
      copy.Binding.prototype.getValue,
      copy.Context.prototype.add,
    ]);
  const originals = methods();
  await (async () => {
    const app = new lb.RestApplication({rest: {host: '127.0.0.1', port: 0}});
    for (const name of order) app.component(COMPONENTS[name] as never);
    app.add(new extension.Binding('extension').to(1));
    await app.start();
    await app.stop();
    assert.notDeepEqual(methods(), originals);
  })();
  await waitFor(() => {
    global.gc!();
    return methods().every((method, index) => method === originals[index]);
  });
  return {};
}

type Setup = [order: ComponentName[], lb: LoopBack, extension: LoopBack];

export const MODES = {
  all: async (...setup: Setup) =>
    runChecks(await startApplication(...setup), CHECKS),
  tenants: async (...setup: Setup) =>
    runChecks(await startApplication(...setup), [
      ['tenants', wired => checkTenants(wired, ['between'])],
    ]),
  restored: checkRestored,
};

if (require.main === module) {
  const [mode, order, copies] = process.argv.slice(2);
  const lb = copies === 'the application' ? loadAnotherCopy() : loadLoopBack();
  const extension = copies === 'an extension' ? loadAnotherCopy(['core']) : lb;
  const check = MODES[mode as keyof typeof MODES];
  check(order.split(',') as ComponentName[], lb, extension).then(
    failures => console.log(JSON.stringify(failures)),
    error => {
      console.error(error);
      process.exit(1);
    },
  );
}

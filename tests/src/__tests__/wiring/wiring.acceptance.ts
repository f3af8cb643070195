import assert from 'node:assert/strict';
import {execFile} from 'node:child_process';
import {promisify} from 'node:util';
import {ComponentName, COMPONENTS} from './application';
import {CHECKS, Copies, MODES} from './checks';

const FORWARD = Object.keys(COMPONENTS) as ComponentName[];
const BACKWARD = [...FORWARD].reverse();

// The two orders put each pair of components both ways round.
const SETUPS: [ComponentName[], Copies][] = [
  [BACKWARD, 'nothing'],
  [FORWARD, 'an extension'],
  [FORWARD, 'the application'],
  [BACKWARD, 'the application'],
];

// Each runs in a new process: in mocha's, an earlier test may have hooked LoopBack.
async function run(
  mode: keyof typeof MODES,
  order: ComponentName[],
  copies: Copies = 'nothing',
): Promise<Record<string, string>> {
  const {stdout} = await promisify(execFile)(
    process.execPath,
    ['--expose-gc', require.resolve('./checks'), mode, order.join(), copies],
    {timeout: 55_000},
  );
  return JSON.parse(stdout);
}

function ordersOf<T>(items: T[]): T[][] {
  if (items.length === 0) return [[]];
  return items.flatMap(first =>
    ordersOf(items.filter(item => item !== first)).map(rest => [
      first,
      ...rest,
    ]),
  );
}

describe('each tenant gets its own response', () => {
  const names: ComponentName[] = ['Cache', 'Models', 'PubSub', 'Callback'];
  for (const order of ordersOf(names)) {
    it(`with ${order.join(', ')}`, async () => {
      assert.deepEqual(await run('tenants', order), {});
    });
  }
});

for (const [order, copies] of SETUPS) {
  describe(`${order.join(', ')}, where ${copies} has its own LoopBack`, () => {
    let failures: Record<string, string>;

    before(async () => {
      failures = await run('all', order, copies);
    });

    for (const [name] of CHECKS) {
      it(name, () => assert.ok(!failures[name], failures[name]));
    }

    it("restores LoopBack's prototypes once the application is gone", async () => {
      assert.deepEqual(await run('restored', order, copies), {});
    });
  });
}

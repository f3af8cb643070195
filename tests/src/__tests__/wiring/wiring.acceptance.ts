import assert from 'node:assert/strict';
import {execFile} from 'node:child_process';
import {promisify} from 'node:util';
import {ComponentName, COMPONENTS} from './application';
import {CHECKS, Copies, RESTORES} from './checks';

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
async function run(...args: string[]): Promise<Record<string, string>> {
  const {stdout} = await promisify(execFile)(
    process.execPath,
    [require.resolve('./checks'), ...args],
    {timeout: 55_000},
  );
  return JSON.parse(stdout);
}

describe('the components, in every order', () => {
  it('give each tenant its own response', async () => {
    assert.deepEqual(await run('all'), {});
  });
});

for (const [order, copies] of SETUPS) {
  describe(`${order.join(', ')}, where ${copies} has its own LoopBack`, () => {
    let failures: Record<string, string>;

    before(async () => {
      failures = await run(order.join(), copies);
    });

    for (const name of [...CHECKS.map(([title]) => title), RESTORES]) {
      it(name, () => assert.ok(!failures[name], failures[name]));
    }
  });
}

import assert from 'node:assert/strict';
import {execFile} from 'node:child_process';
import {promisify} from 'node:util';
import {ComponentName, COMPONENTS} from './application';
import {CHECKS, Copies, RESTORES} from './checks';

const FORWARD = Object.keys(COMPONENTS) as ComponentName[];
const BACKWARD = [...FORWARD].reverse();

// The two orders put each pair of components both ways round. `ModelsComponent`
// adds `PubSubComponent`, so the forward order also adds that one twice.
const SETUPS = [FORWARD, BACKWARD].flatMap(order =>
  (['nothing', 'an extension', 'the application'] as Copies[]).map(copies => ({
    order,
    copies,
  })),
);

// Each runs in a new process: in mocha's, an earlier test may have hooked LoopBack.
for (const {order, copies} of SETUPS) {
  describe(`${order.join(', ')}, where ${copies} has its own LoopBack`, () => {
    let failures: Record<string, string>;

    before(async () => {
      const args = [require.resolve('./checks'), order.join(), copies];
      const {stdout} = await promisify(execFile)(process.execPath, args, {
        timeout: 55_000,
      });
      failures = JSON.parse(stdout);
    });

    for (const name of [...Object.keys(CHECKS), RESTORES]) {
      it(name, () => assert.ok(!failures[name], failures[name]));
    }
  });
}

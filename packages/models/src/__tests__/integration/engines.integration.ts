import {
  needs,
  startMosquitto,
  startRedis,
  TestServer,
} from '@loopwire/test-support';
import {engineSuite} from '../fixtures/engine-suite';
import {outageSuite} from '../fixtures/outage-suite';

describe('models in process', () => engineSuite(() => undefined));

for (const [program, start] of [
  ['mosquitto', startMosquitto],
  ['redis', startRedis],
] as const) {
  describe(`models on ${program}`, () => {
    needs(program);
    let server: TestServer;
    before(async () => (server = await start()));
    after(() => server?.stop());

    describe('calls and changes', () => engineSuite(() => server.url));
    describe('in an outage', () => outageSuite(() => server));
  });
}

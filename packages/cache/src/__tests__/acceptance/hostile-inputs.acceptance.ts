import {expect} from '@loopback/testlab';
import {HOSTILE} from '../fixtures/hosted/hostile-app';
import {useHost} from '../fixtures/hosted/use-host';
import {as} from '../fixtures/security';

const APP = require.resolve('../fixtures/hosted/hostile-app');
// A frozen application shows as a time-out.
const FROZEN = 20_000;
const PLACES = ['binding', 'request', 'field', 'argument', 'storage'];

describe('a cyclic, huge or hostile input', () => {
  const host = useHost();

  for (const kind of Object.keys(HOSTILE)) {
    it(`gives each caller their own answer: ${kind}`, async () => {
      const {client, report} = await host(APP, kind);
      const wrong: string[] = [];
      for (const place of PLACES) {
        for (const name of ['ann', 'ann', 'bob']) {
          const {text} = await client.get(`/${place}`).set(as(name));
          if (text !== name) wrong.push(`${name} got ${text} from ${place}`);
        }
      }
      await report();
      expect(wrong).to.eql([]);
    }).timeout(FROZEN);
  }

  it('gives each caller their own answer: factories that overlap', async () => {
    const {client, report} = await host(APP);
    for (const name of ['ann', 'ann', 'bob']) {
      await client.get('/factories').set(as(name)).expect(200, name);
    }
    await report();
  }).timeout(FROZEN);
});

import {Application} from '@loopback/core';
import {expect} from '@loopback/testlab';
import {CacheBindings} from '@loopwire/cache';

const mismatches: string[] = [];

/** Has every hit checked against a fresh run. Call it before `app.start()`. */
export async function verifyCache(app: Application): Promise<void> {
  const options = await app.getConfig<object>(CacheBindings.COMPONENT);
  app.configure(CacheBindings.COMPONENT).to({...options, verify: 1});
  const service = await app.get(CacheBindings.SERVICE);
  service.on('mismatch', (method: string, paths: string[]) =>
    mismatches.push(`${method} at ${JSON.stringify(paths)}`),
  );
}

afterEach('no cached result was wrong', () => {
  expect(mismatches.splice(0)).to.eql([]);
});

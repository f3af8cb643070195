import {build} from 'esbuild';
import {join} from 'node:path';
import {MemoryStore} from '../../service';
import {testCacheStore} from '../../testing';
import {PACKAGE} from '../fixtures/browser/installed-app';
import {useTabs} from '../fixtures/browser/tabs';

const STORES = [
  'new loopwire.WebStorageStore(localStorage)',
  'new loopwire.WebStorageStore(sessionStorage)',
  'new loopwire.MapStore()',
  'new loopwire.MemoryStore()',
];

/** The exported suite as a script, on the page's own `CacheService`. */
async function bundleSuite(): Promise<string> {
  const {outputFiles} = await build({
    entryPoints: [join(PACKAGE, 'src/testing/index.ts')],
    resolveExtensions: ['.browser.ts', '.ts'],
    alias: {
      '@loopwire/core/async': join(PACKAGE, '../core/src/async/portable.ts'),
      'node:assert/strict': join(
        PACKAGE,
        'src/__tests__/fixtures/browser/assert.ts',
      ),
    },
    plugins: [
      {
        name: 'published service',
        setup: plugin =>
          plugin.onLoad({filter: /cache\.service\.ts$/}, () => ({
            contents: 'export const {CacheService} = loopwire;',
          })),
      },
    ],
    bundle: true,
    globalName: 'suite',
    write: false,
  });
  return outputFiles[0].text;
}

describe('the store suite in Chromium', () => {
  const tabs = useTabs();
  let script: string;
  before(async () => (script = await bundleSuite()));

  const titles: string[] = [];
  testCacheStore({
    it: title => titles.push(title),
    create: () => new MemoryStore(),
  });

  for (const store of STORES) {
    it(`passes its ${titles.length} cases on ${store}`, async () => {
      const page = await tabs.open();
      await page.addScriptTag({content: script});
      await page.evaluate(`
        globalThis.cases = new Map();
        suite.testCacheStore({it: cases.set.bind(cases), create: () => ${store}});`);
      for (const title of titles) {
        await page
          .evaluate(`cases.get(${JSON.stringify(title)})()`)
          .catch(cause => {
            throw new Error(`${title}: ${cause.message}`);
          });
      }
    });
  }
});

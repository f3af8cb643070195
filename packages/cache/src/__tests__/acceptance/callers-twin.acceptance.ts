import {expect, sinon} from '@loopback/testlab';
import {rawRequest} from '../fixtures/raw-request';
import {CREDENTIALS, startApplication} from '../fixtures/twin/application';
import {CARRIERS, storages} from '../fixtures/twin/carriers';
import {
  Design,
  designsFor,
  DIMENSIONS,
  isExposed,
  Visit,
} from '../fixtures/twin/designs';

// For a wider search, give another seed and more designs for each carrier.
const SEED = Number(process.env.TWIN_SEED ?? 11);
const COUNT = Number(process.env.TWIN_DESIGNS ?? 1);

describe('a generated application and its uncached twin', () => {
  const designs = Object.keys(CARRIERS).flatMap((carrier, index) => {
    // The holders repeat in four places, so each needs fewer designs.
    const count = CARRIERS[carrier].Holder ? COUNT : COUNT * 3;
    return designsFor(carrier, SEED * 1000 + index * 2, count);
  });
  let noise = 0;
  let warn: sinon.SinonStub;

  before(() => (warn = sinon.stub(console, 'warn')));
  after(() => {
    warn.restore();
    storages.forEach(storage => storage.disable());
  });

  async function ask(url: string, design: Design, {caller, language}: Visit) {
    const {header, prefix} = CREDENTIALS[design.credential];
    const {status, body} = await rawRequest(url, {
      headers: {
        ...(caller && {[header]: prefix + caller}),
        ...(language && {'accept-language': language}),
        'x-unread': `${noise++}`,
      },
    });
    return `${caller}: ${status} ${body}`;
  }

  async function askAll(url: string, design: Design, atOnce: boolean) {
    const answers: Promise<string>[] = [];
    for (const visit of design.visits) {
      answers.push(ask(url, design, visit));
      if (!atOnce) await answers.at(-1);
    }
    return Promise.all(answers);
  }

  async function compare(design: Design): Promise<void> {
    const twin = await startApplication(design, false);
    const expected = await askAll(twin.url, design, false);
    await twin.stop();
    expect(expected.join()).to.not.match(/: 500 /);
    if (isExposed(design)) {
      // The carrier really takes each name as far as the service.
      expect(expected).to.matchAny(/^ann: 200 [^\]]*"ann"/);
      expect(expected).to.matchAny(/^bob: 200 [^\]]*"bob"/);
    }
    const {url, counter, stop} = await startApplication(design, true);
    try {
      let runs = 0;
      // The first two rounds warm the cache.
      for (const atOnce of [design.startsAtOnce, !design.startsAtOnce, true]) {
        runs = counter.runs;
        for (const [i, answer] of (
          await askAll(url, design, atOnce)
        ).entries()) {
          expect(answer).to.equal(expected[i]);
        }
      }
      // What a running factory reads cannot be told from what the method reads.
      if (!CARRIERS[design.carrier].isPlain || design.startsFactory) return;
      expect(counter.runs).to.equal(runs, 'A repeated request ran the method');
    } finally {
      await stop();
    }
  }

  it('are drawn with every value of every dimension', () => {
    for (const [name, values] of Object.entries(DIMENSIONS)) {
      const drawn = designs.map(design => design[name as keyof Design]);
      expect(drawn).to.containDeep([...new Set<unknown>(values)]);
    }
  });

  for (const carrier of Object.keys(CARRIERS)) {
    it(`answer alike when the caller is in ${carrier}`, async () => {
      const own = designs.filter(design => design.carrier === carrier);
      expect(own.some(isExposed)).to.be.true();
      for (const design of own) {
        await compare(design).catch((error: Error) => {
          throw new Error(`${error.message}\n${JSON.stringify(design)}`, {
            cause: error,
          });
        });
      }
    });
  }
});

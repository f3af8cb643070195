import {expect} from '@loopback/testlab';
import fc from 'fast-check';
import {keyOf, keysMatching, variantOf} from '../../cache/keys';
import {parseDirectives, requestDirectives} from '../../policy/directives';
import {HeaderFields, parseHttpDate} from '../../policy/fields';
import {reuseVerdict} from '../../policy/freshness';
import {storable} from '../../policy/storable';
import {StoredResponse, Freshness} from '../../messages';
import {isNotModified, rangeOf} from '../../policy/validation';

const NOW = Date.UTC(2026, 0, 1);
const SEED = {seed: 9111, numRuns: 300};
const at = (seconds: number) => new Date(NOW + seconds * 1000).toUTCString();

function givenRequest(headers: HeaderFields = {}) {
  return {method: 'GET', headers, directives: requestDirectives(headers)};
}

function freshnessOf(
  headers: HeaderFields,
  status = 200,
  shared = true,
): Freshness | undefined {
  const timing = {requestedAt: NOW, receivedAt: NOW};
  const response = {status, statusText: '', headers, timing};
  return storable(givenRequest(), response, shared);
}

describe('policy', () => {
  describe('seconds of freshness', () => {
    const cc = (value: string, more?: HeaderFields) => ({
      'cache-control': value,
      ...more,
    });
    const cases: [HeaderFields, number | undefined][] = [
      [cc(' Max-Age = "060" '), 60],
      [cc('x="max-age=9, y", max-age=5'), 5],
      [cc('max-age=5, max-age=9'), 5],
      [cc('max-age=9, s-maxage=5'), 5],
      [cc('max-age=99999999999'), 2 ** 31],
      [cc('max-age=-1', {expires: at(60)}), undefined],
      [cc('max-age=60', {age: '10, 20'}), 50],
      [cc('max-age=60', {age: '10.5'}), 60],
      [cc('max-age=60', {date: at(-20)}), 40],
      [cc('max-age=60, private'), undefined],
      [cc('max-age=60, no-store'), undefined],
      [cc('max-age=60, no-store, must-understand'), 60],
      [cc('max-age=60, no-cache="a", no-cache', {etag: '"a"'}), 0],
      [cc('max-age=60', {vary: 'a, *'}), undefined],
      [cc('max-age=60', {'content-type': 'text/event-stream'}), undefined],
      [{expires: at(30), date: at(0)}, 30],
      [{expires: '0', etag: '"a"'}, 0],
      [{'last-modified': at(-1000)}, 100],
      [{'last-modified': at(-1e8)}, 86400],
      [cc('no-store', {'cdn-cache-control': 'max-age=7'}), 7],
      [cc('max-age=60', {'cdn-cache-control': 'no-store'}), undefined],
      [cc('max-age=60', {'cdn-cache-control': 'private'}), undefined],
      [cc('max-age=60', {'cdn-cache-control': 'max-age=7, &&'}), 60],
      [cc('max-age=60', {'cdn-cache-control': 'max-age="7"'}), 60],
      [cc('max-age=60', {'cdn-cache-control': ''}), 60],
      [{'cdn-cache-control': 'public', expires: at(60)}, undefined],
    ];
    for (const [headers, seconds] of cases) {
      it(`is ${seconds} for ${JSON.stringify(headers)}`, () => {
        const freshness = freshnessOf(headers);
        expect(
          freshness && (freshness.bornAt + freshness.lifetime - NOW) / 1000,
        ).to.equal(seconds);
      });
    }

    it('ignores what is meant for shared caches in a private one', () => {
      const headers = cc('private, max-age=9, s-maxage=1', {
        'cdn-cache-control': 'no-store',
      });
      expect(freshnessOf(headers, 200, false)).to.containEql({
        lifetime: 9000,
        strict: false,
      });
    });

    it('is none for statuses that answer the request alone', () => {
      for (const status of [206, 304, 412, 416, 429]) {
        expect(freshnessOf(cc('max-age=60'), status)).to.be.undefined();
      }
    });
  });

  describe('verdict', () => {
    const cases: [string, string, number, string][] = [
      ['', '', 59, 'use'],
      ['', '', 60, 'stale'],
      ['', 'no-cache', 0, 'request'],
      ['', 'max-age=0', 0, 'request'],
      ['', 'max-age=10', 9, 'use'],
      ['', 'max-age=10', 11, 'request'],
      ['', 'min-fresh=20', 39, 'use'],
      ['', 'min-fresh=20', 41, 'request'],
      ['', 'max-stale', 999, 'use'],
      ['', 'max-stale=10', 70, 'use'],
      ['', 'max-stale=10', 71, 'stale'],
      ['proxy-revalidate', 'max-stale', 61, 'stale'],
      ['s-maxage=60', 'max-stale', 61, 'stale'],
      ['stale-while-revalidate=10', '', 69, 'refresh'],
      ['stale-while-revalidate=10', '', 70, 'stale'],
      ['stale-while-revalidate=10', 'max-age=100', 61, 'stale'],
      ['stale-while-revalidate=10, must-revalidate', '', 61, 'stale'],
    ];
    for (const [given, asked, age, verdict] of cases) {
      it(`is ${verdict} at ${age} s for "${given}" and "${asked}"`, () => {
        const freshness = freshnessOf({
          'cache-control': `max-age=60, ${given}`,
        })!;
        const request = givenRequest({'cache-control': asked});
        expect(reuseVerdict(freshness, request, NOW + age * 1000)).to.equal(
          verdict,
        );
      });
    }
  });

  it('reads the three date formats, and no others', () => {
    for (const text of [
      'Sun, 06 Nov 1994 08:49:37 GMT',
      'Sunday, 06-Nov-94 08:49:37 GMT',
      'Sun Nov  6 08:49:37 1994',
    ]) {
      expect(parseHttpDate(text)).to.equal(784111777000);
    }
    for (const text of ['0', '2030-01-01', 'Sun, 31 Nov 1994 08:49:37 GMT']) {
      expect(parseHttpDate(text)).to.be.undefined();
    }
  });

  it('never finds a directive inside a quoted string', () => {
    const property = fc.property(fc.asciiString(), text => {
      const quoted = `${text}, max-age=9`
        .replace(/\p{Cc}/gu, '')
        .replace(/["\\]/g, '\\$&');
      expect([...parseDirectives(`x="${quoted}", public`).keys()]).to.eql([
        'x',
        'public',
      ]);
    });
    fc.assert(property, SEED);
  });

  it('keeps every range inside the body', () => {
    const bound = fc.option(fc.nat(30), {nil: ''});
    const property = fc.property(
      bound,
      bound,
      fc.integer({min: 1, max: 20}),
      (from, to, size) => {
        const stored = {status: 200, headers: {}, body: Buffer.alloc(size)};
        const range = rangeOf(
          {range: `bytes=${from}-${to}`},
          stored as StoredResponse,
        );
        return (
          typeof range !== 'object' ||
          (range.first >= 0 && range.first <= range.last && range.last < size)
        );
      },
    );
    fc.assert(property, SEED);
  });

  it('compares entity tags weakly, and ahead of dates', () => {
    const response = {
      status: 200,
      statusText: '',
      headers: {etag: '"a,b"', 'last-modified': at(0)},
    };
    expect(
      isNotModified({'if-none-match': '"x\\", W/"a,b"'}, response),
    ).to.be.true();
    expect(
      isNotModified(
        {'if-none-match': '"a"', 'if-modified-since': at(9)},
        response,
      ),
    ).to.be.false();
    expect(
      isNotModified({'if-modified-since': at(-1)}, response),
    ).to.be.false();
  });

  it('tells variants apart by meaning', () => {
    const variant = (name: string, value?: string) =>
      variantOf([name], value === undefined ? {} : {[name]: value}, new Set());
    expect(variant('accept-language', 'EN, de')).to.equal(
      variant('accept-language', 'de,en'),
    );
    expect(variant('x', '')).to.not.equal(variant('x'));
    expect(variant('cookie', 'a=1, 2')).to.not.equal(
      variant('cookie', 'a=1,2'),
    );
    expect(variant('constructor')).to.equal('|constructor');
  });

  it('purges by a wildcard in a secret parameter', () => {
    const key = keyOf('s', '/a?token=abc&author=me&keyword=lamp');
    expect(key)
      .to.match(/author=me&keyword=lamp/)
      .and.not.match(/abc/);
    expect(keysMatching('s', '/a?token=a*').test(key)).to.be.true();
    expect(keysMatching('s', '/a?token=x&*').test(key)).to.be.false();
  });

  it('takes all but * in a purge pattern as text', () => {
    const path = fc
      .stringOf(fc.constantFrom(...'ab.+([|$^\\/'))
      .map(text => `/${text}`);
    const property = fc.property(path, path, (one, other) => {
      expect(keysMatching('s', one).test(keyOf('s', other))).to.equal(
        one === other,
      );
      expect(
        keysMatching('s', `${one}*b*`).test(keyOf('s', `${one}ab${other}`)),
      ).to.be.true();
      expect(keysMatching('s', '*').test(keyOf('xs', one))).to.be.false();
    });
    fc.assert(property, SEED);
  });
});

import {expect} from '@loopback/testlab';
import fc from 'fast-check';
import {parseWebhookUrl} from '../../destinations/targets';
import {Target} from '../../plans/target';
import {readHeaders} from '../../webhooks/headers';

describe("a callback's target", () => {
  const V = '{$request.body#/v}';
  const runs = {seed: 5, numRuns: 500};
  const awkward = fc.oneof(
    fc.string16bits(),
    fc.stringOf(fc.constantFrom(...'ab1.。/\\@:?#%[] \r\n')),
  );
  const render = (template: string, v: unknown): URL =>
    parseWebhookUrl(new Target(template).render({request: {body: {v}}}));

  it('has the transport that its opening picks', () => {
    const urls = ['http://a.test', ' HTTPS://a.test', V, `${V}/a`, '$url'];
    const topics = ['a/b', `/${V}`, 'https/a', `http:${V}`];
    expect(
      [...urls, ...topics].filter(t => new Target(t).transport === 'webhook'),
    ).to.eql(urls);
  });

  const hosts: [string, RegExp][] = [
    [`https://a.test/${V}`, /^a\.test$/],
    [`https://a.test?q=${V}`, /^a\.test$/],
    [`https://a.test:8443/x/${V}/${V}`, /^a\.test:8443$/],
    [`https://a.test:${V}/`, /^a\.test(:\d+)?$/],
    [`https://${V}.a.test/`, /^[^.]+\.a\.test$/],
    [`https://api-${V}.a.test`, /^[^.]+\.a\.test$/],
  ];
  for (const [template, host] of hosts) {
    it(`lets no value move ${template} to another host`, () => {
      expect(render(template, '1').host).to.match(host);
      const holds = (value: string): boolean => {
        try {
          return host.test(render(template, value).host);
        } catch (error) {
          return /^LOOPWIRE_/.test((error as {code: string}).code);
        }
      };
      fc.assert(fc.property(awkward, holds), runs);
    });
  }

  for (const template of [
    `https://a.${V}`,
    `https://${V}${V}/`,
    `https:///${V}`,
  ]) {
    it(`refuses ${template}`, () => {
      expect(() => new Target(template)).to.throw(/host/);
    });
  }

  it('takes a whole host from a value', () => {
    expect(render(`https://${V}/a`, 'b.test').href).to.equal(
      'https://b.test/a',
    );
  });

  it('keeps any value to one line of a header', () => {
    const holds = (value: string): boolean =>
      /^[ -~]*$/.test(readHeaders({a: value}, 'headers').a);
    fc.assert(fc.property(awkward, holds), runs);
  });
});

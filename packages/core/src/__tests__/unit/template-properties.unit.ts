import {expect} from '@loopback/testlab';
import fc from 'fast-check';
import {
  decodeTopicLevel,
  ErrorCodes,
  ExpressionSyntaxError,
  Template,
} from '../..';

describe('Template, for any input', () => {
  const runs = {seed: 20_240_607, numRuns: 2000};
  const textOf = (...pieces: string[]) =>
    fc
      .array(fc.oneof(fc.constantFrom(...pieces), fc.fullUnicode()), {
        maxLength: 8,
      })
      .map(list => list.join(''));
  const value = textOf(...'/+#%{}$.?&@\\\n\0', '%2F', '\uffff');
  const withBody = (body: unknown) => ({request: {body}});

  it('parses, or points at a place in the text', () => {
    const pieces =
      '{ } $ # / ~ ~0 . $url $request.body $response .header. .path.';
    const outcomes = new Set();
    fc.assert(
      fc.property(textOf(...pieces.split(' '), ' ', '\ud800'), text => {
        try {
          outcomes.add(new Template(text).expressions.length > 0);
        } catch (error) {
          expect(error).to.be.instanceOf(ExpressionSyntaxError);
          expect((error as ExpressionSyntaxError).position).to.be.within(
            0,
            text.length,
          );
          outcomes.add('error');
        }
      }),
      runs,
    );
    expect(outcomes.size).to.equal(3);
  });

  it('keeps a value to one topic level, from which it can be read back', () => {
    const template = new Template('a/{$request.body}/b');
    fc.assert(
      fc.property(value, text => {
        const levels = template.render(withBody(text), 'topic').split('/');
        expect(levels).to.have.length(3);
        expect(levels[1]).to.not.match(/^\{|[+#\p{Cc}]/u);
        expect(decodeTopicLevel(levels[1])).to.equal(text);
      }),
      runs,
    );
  });

  it('keeps any JSON value to one topic level', () => {
    const template = new Template('a/{$request.body#/0}');
    fc.assert(
      fc.property(fc.jsonValue(), json => {
        fc.pre(json !== null);
        expect(template.render(withBody([json]), 'topic')).to.match(
          /^a\/[^/+#]*$/,
        );
      }),
      runs,
    );
  });

  it('keeps a value to its part of a URL', () => {
    const template = new Template(
      'https://h.test/{$request.body}/b?q={$request.body}',
    );
    fc.assert(
      fc.property(value, text => {
        fc.pre(text !== '.' && text !== '..');
        const url = new URL(template.render(withBody(text), 'url'));
        expect(url.host).to.equal('h.test');
        expect(url.pathname.split('/').map(decodeURIComponent)).to.eql([
          '',
          text,
          'b',
        ]);
        expect([...url.searchParams]).to.eql([['q', text]]);
      }),
      runs,
    );
  });

  it('never reads a prototype', () => {
    const inherited = [Object, Array, String, Number].flatMap(type =>
      Object.getOwnPropertyNames(type.prototype),
    );
    const own = {object: {a: 1}, list: [1], text: 'abc', count: 1};
    const start = fc.constantFrom(
      '',
      ...Object.keys(own).map(key => `/${key}`),
    );
    const path = fc.array(fc.constantFrom(...inherited), {
      minLength: 1,
      maxLength: 3,
    });
    fc.assert(
      fc.property(start, path, (from, names) => {
        const template = new Template(
          `$request.body#${from}/${names.join('/')}`,
        );
        expect(() => template.evaluate(withBody(own))).to.throw({
          code: ErrorCodes.EXPRESSION_UNRESOLVED,
        });
      }),
      runs,
    );
  });
});

import {expect} from '@loopback/testlab';
import {ErrorCodes, Exchange, Template} from '../..';

describe('Template', () => {
  const exchange: Exchange = {
    url: 'https://api.test/a?b=1',
    method: 'POST',
    statusCode: 201,
    request: {
      header: {'content-type': 'application/json', accept: ['a', 'b']},
      query: {q: 'a b', filter: {limit: '1'}},
      path: {id: 7},
      body: {
        urls: ['one', 'two', 'three'],
        hook: 'https://client.test/x?y=1',
        'a/b': {'m~n': 1, '~1': 2},
        '': 'empty',
        zero: 0,
        no: false,
        nothing: null,
        имя: 'Аня',
      },
    },
    response: {header: {Location: '/devices/7'}, body: {id: 7, tags: ['x']}},
  };
  const withValue = (v: unknown): Exchange => ({request: {body: v}});

  describe('evaluate', () => {
    const rows: [string, unknown][] = [
      ['$url', 'https://api.test/a?b=1'],
      ['$method', 'POST'],
      ['$statusCode', 201],
      ['$request.header.Content-Type', 'application/json'],
      ['$request.header.accept', 'a, b'],
      ['$request.query.q', 'a b'],
      ['$request.query.filter[limit]', '1'],
      ['$request.path.id', 7],
      ['$request.body#/urls/2', 'three'],
      ['$request.body#/a~1b/m~0n', 1],
      ['$request.body#/a~1b/~01', 2],
      ['$request.body#/', 'empty'],
      ['$request.body#/zero', 0],
      ['$request.body#/no', false],
      ['$request.body#/nothing', null],
      ['$request.body#/имя', 'Аня'],
      ['$response.header.location', '/devices/7'],
      ['$response.body', {id: 7, tags: ['x']}],
      ['$response.body#', {id: 7, tags: ['x']}],
      ['{$response.body#/tags}', ['x']],
      ['\uFEFF { $Response.Body#/id } ', 7],
      ['a/{$method}/{$statusCode}{$request.body#/no}', 'a/POST/201false'],
      ['$SYS/{$method}', '$SYS/POST'],
      ['costs $5', 'costs $5'],
    ];
    for (const [text, value] of rows) {
      it(`reads ${text.trim()}`, () => {
        expect(new Template(text).evaluate(exchange)).to.eql(value);
      });
    }
  });

  it('names an expression that finds nothing', () => {
    for (const text of [
      '$request.body#/missing/deeper',
      '$request.body#/nothing',
      '$request.body#/urls/3',
      '$request.body#/urls/01',
      '$request.body#/urls/-',
      '$request.body#/urls/length',
      '$request.body#/hook/0',
      '$request.header.constructor',
      '$response.query.q',
    ]) {
      expect(() => new Template(`a/{${text}}`).render(exchange)).to.throw({
        code: ErrorCodes.EXPRESSION_UNRESOLVED,
        message: `The expression ${text} found nothing`,
      });
    }
  });

  it('knows whether it needs the response', () => {
    const needs = (text: string) => new Template(text).needsResponse;
    expect(['$statusCode', 'a{$response.body}'].map(needs)).to.eql([
      true,
      true,
    ]);
    expect(['$url', 'a{$request.body}'].map(needs)).to.eql([false, false]);
  });

  describe('in a topic', () => {
    const render = (text: string, value: unknown) =>
      new Template(text).render(withValue(value), 'topic');

    it('encodes separators, wildcards and control characters', () => {
      expect(render('a/{$request.body}', 'x/+#%\n\u0085 é.$')).to.equal(
        'a/x%2F%2B%23%25%0A%C2%85 é.$',
      );
    });

    it('makes no named wildcard and no reserved topic', () => {
      expect(render('a/{$request.body}', '{id}')).to.equal('a/%7Bid}');
      expect(render('{$request.body}/a', '$share')).to.equal('%24share/a');
    });
  });

  describe('in a URL', () => {
    const render = (text: string, value: unknown) =>
      new Template(text).render(withValue(value), 'url');

    it('encodes each value but the one that opens it', () => {
      const template = new Template(
        '{$request.body#/hook}&q={$request.query.q}',
      );
      expect(template.render(exchange, 'url')).to.equal(
        'https://client.test/x?y=1&q=a%20b',
      );
      expect(render('http://h/{$request.body}', '../@x?#\ud800')).to.equal(
        'http://h/..%2F%40x%3F%23%EF%BF%BD',
      );
    });

    it('refuses a value that makes a dot segment', () => {
      for (const [text, value] of [
        ['http://h/a/{$request.body}/b', '..'],
        ['http://h/a/{$request.body}', '.'],
        ['http://h/a/{$request.body}{$request.body}?x', '.'],
      ]) {
        expect(() => render(text, value)).to.throw({
          code: ErrorCodes.EXPRESSION_UNSAFE,
        });
      }
      expect(render('http://h/?a=/{$request.body}', '..')).to.equal(
        'http://h/?a=/..',
      );
      expect(render('http://h/v{$request.body}', '..')).to.equal(
        'http://h/v..',
      );
    });
  });

  describe('syntax errors', () => {
    const rows: [string, number][] = [
      ['', 0],
      ['a/{$method', 2],
      ['a/}', 2],
      ['{{$url}}', 0],
      ['a/{}', 3],
      ['a/{id}', 3],
      ['$reqest.body', 0],
      ['$method/x', 7],
      ['$request.cookie.a', 8],
      ['$request.query', 14],
      ['$request.path.', 14],
      ['$request.header.a b', 17],
      ['$request.body.id', 13],
      ['{ $request.body#id}', 16],
      ['$request.body#/a~2', 16],
      ['x'.repeat(9000), 8192],
    ];
    for (const [text, position] of rows) {
      it(`point at ${position} in "${text.slice(0, 30)}"`, () => {
        expect(() => new Template(text)).to.throw({
          code: ErrorCodes.EXPRESSION_SYNTAX,
          position,
        });
      });
    }

    it('show the place', () => {
      expect(() => new Template('a/{$request.body#id}')).to.throw(
        [
          'Expected "/" at character 18',
          '  a/{$request.body#id}',
          '                   ^',
        ].join('\n'),
      );
    });
  });
});

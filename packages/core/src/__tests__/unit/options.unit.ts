import {expect} from '@loopback/testlab';
import {ErrorCodes} from '../..';
import {is, readOptions} from '../../internal';

describe('readOptions', () => {
  const rules = {
    url: is.url('redis', 'rediss'),
    namespace: is.namespace,
    timeout: is.timeout,
    edge: is.flag,
    scope: is.oneOf('user', 'shared'),
    retry: is.list(is.duration),
    memory: is.shape({maxEntries: is.integer()}),
    store: is.object('get', 'set'),
  };
  const read = (input: unknown) => readOptions('Cache', input, rules);

  it('takes values as environment variables give them', () => {
    expect(
      read({
        url: ' REDIS://Host:1\n',
        namespace: ' магазин ',
        timeout: '2',
        edge: 'TRUE',
        scope: ' Shared',
        retry: '5s',
        memory: {maxEntries: '10'},
      }),
    ).to.eql({
      url: 'redis://Host:1',
      namespace: 'магазин',
      timeout: 2000,
      edge: true,
      scope: 'shared',
      retry: [5000],
      memory: {maxEntries: 10},
    });
  });

  it('leaves out what is undefined, and a blank URL', () => {
    expect(Object.keys(read({url: ' ', edge: undefined}))).to.eql([]);
    expect(read(undefined)).to.eql({});
  });

  const bad: [unknown, RegExp][] = [
    [{ulr: 1}, /^Cache: option "ulr" is unknown; the options are url, /],
    [{toString: 1}, /"toString" is unknown/],
    [{memory: {max: 1}}, /"memory.max" is unknown/],
    [{memory: {maxEntries: 0}}, /"memory.maxEntries" must be .*, not 0/],
    [{retry: [1, 'x']}, /"retry\[1\]" must be a duration/],
    [{timeout: 0}, /"timeout" must be a duration from 1 ms/],
    [{timeout: '30 days'}, /"timeout" must be a duration from 1 ms/],
    [{namespace: 'a{b}'}, /"namespace" must be/],
    [{store: {get() {}}}, /"store" must be an object with get\(\), set\(\)/],
    [{url: 'http://host'}, /"url" must be a URL that opens with redis:\/\//],
    ['redis://host', /the options must be an object/],
  ];
  for (const [input, message] of bad) {
    it(`refuses ${JSON.stringify(input)}`, () => {
      expect(() => read(input)).to.throw(message);
      expect(() => read(input)).to.throw({code: ErrorCodes.INVALID_OPTION});
    });
  }

  it('never shows a password', () => {
    for (const input of [
      {url: 'redis://me:hunter2@host:port'},
      {url: 'me:hunter2@host'},
      {timeout: 'redis://me:hunter2@host'},
      'redis://:hunter2@host',
    ]) {
      expect(() => read(input)).to.throw(/^(?![^]*hunter2)Cache/);
    }
  });
});

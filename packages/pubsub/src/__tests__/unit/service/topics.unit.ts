import {expect} from '@loopback/testlab';
import {encodeTopicLevel} from '@loopwire/core';
import fc from 'fast-check';
import {routingKeyOf, topicOf} from '../../../engines/amqp/packets';
import {PubSubErrorCodes} from '../../../service';
import {parseFilter} from '../../../topics/filter';
import {checkTopic} from '../../../topics/topic';
import {FilterTrie} from '../../../topics/trie';

const SEEDED = {seed: 20_260_101, numRuns: 300};
const code = PubSubErrorCodes.INVALID_TOPIC;

const joined = (...levels: string[]) =>
  fc
    .array(fc.constantFrom(...levels), {minLength: 1, maxLength: 4})
    .map(list => list.join('/'))
    .filter(Boolean);
const topics = joined('a', 'b', '', '$s');
const filters = joined('a', 'b', '', '$s', '+', '#').filter(
  text => !/#./.test(text),
);

/** The rules of MQTT, stated another way. */
function matches(filter: string, topic: string): boolean {
  if (/^[+#]/.test(filter) && topic.startsWith('$')) return false;
  const source = filter
    .replaceAll('$', '\\$')
    .replaceAll('+', '[^/]*')
    .replace('/#', '(/.*)?')
    .replace('#', '.*');
  return new RegExp(`^${source}$`).test(topic);
}

describe('topics and filters', () => {
  it('refuses a bad topic, and says why', () => {
    const cases: Array<[unknown, RegExp]> = [
      ['', /empty/],
      [undefined, /not text/],
      ['a/b+', /wildcard/],
      ['a/{id}', /wildcard/],
      ['a\nb', /control/],
      ['\ud800', /Unicode/],
      ['$share/g/a', /reserved/],
      ['/'.repeat(128), /128 levels/],
      ['é'.repeat(40_000), /65535 bytes/],
    ];
    for (const [topic, message] of cases) {
      expect(() => checkTopic(topic)).to.throw({code, message});
    }
  });

  it('refuses a bad filter, and says why', () => {
    const cases: Array<[string, RegExp]> = [
      ['a/#/b', /last level/],
      ['a+', /whole level/],
      ['{id}/{id}', /twice/],
      ['{$request.path.id}', /no plain name/],
      ['{__proto__}', /no plain name/],
    ];
    for (const [filter, message] of cases) {
      expect(() => parseFilter(filter)).to.throw({code, message});
    }
  });

  it('reads names with spaces around them, in any script', () => {
    const filter = parseFilter('a/{ id }/{名前}');
    expect(filter.pattern).to.equal('a/+/+');
    expect(filter.params('a/1%2F2/x')).to.eql({id: '1/2', ['名前']: 'x'});
  });

  it('takes any encoded text as one exact level', () => {
    fc.assert(
      fc.property(fc.fullUnicodeString(), text => {
        const topic = `a/${encodeTopicLevel(text)}`;
        checkTopic(topic);
        expect(parseFilter(topic).exact).to.be.true();
        expect(parseFilter('a/{v}').params(topic)).to.eql({v: text});
      }),
      SEEDED,
    );
  });

  it('finds in a trie just the filters that match, also after removals', () => {
    const lists = fc.uniqueArray(filters, {maxLength: 30});
    fc.assert(
      fc.property(lists, fc.nat(30), topics, (all, cut, topic) => {
        const trie = new FilterTrie<{text: string}>();
        for (const text of all) trie.set(parseFilter(text), {text});
        for (const text of all.slice(cut)) trie.delete(parseFilter(text));
        const found: string[] = [];
        trie.match(topic, ({text}) => found.push(text), undefined);
        const kept = all.slice(0, cut).filter(text => matches(text, topic));
        expect(found.sort()).to.eql(kept.sort());
      }),
      SEEDED,
    );
  });

  it('agrees on matching, covering and overlapping', () => {
    fc.assert(
      fc.property(filters, filters, topics, (one, other, topic) => {
        const [a, b] = [parseFilter(one), parseFilter(other)];
        expect(a.matches(topic)).to.equal(matches(one, topic));
        if (!b.matches(topic)) return;
        if (a.covers(b)) expect(a.matches(topic)).to.be.true();
        if (a.matches(topic)) expect(a.overlaps(b)).to.be.true();
      }),
      {...SEEDED, numRuns: 3000},
    );
  });

  it('gets any topic back from its AMQP routing key', () => {
    const parts = fc.constantFrom('.', '*', '/', '%', '25', '2E', '2A', 'a');
    fc.assert(
      fc.property(fc.stringOf(parts), topic => {
        const key = routingKeyOf(topic);
        expect(topicOf(key)).to.equal(topic);
        expect(key).not.to.match(/\*/);
        expect(key.split('.')).to.have.length(topic.split('/').length);
      }),
      {...SEEDED, numRuns: 2000},
    );
  });
});

import {expect} from '@loopback/testlab';
import {encodeTopicLevel} from '@loopwire/core';
import fc from 'fast-check';
import {parseKeyValueTopic, PubSubErrorCodes} from '../..';

describe('parseKeyValueTopic', () => {
  it('reads pairs of levels', () => {
    expect(parseKeyValueTopic('uid/7/model/Account/action/create')).to.eql({
      uid: '7',
      model: 'Account',
      action: 'create',
    });
  });

  it('allows a slash at either end, and an empty value', () => {
    expect(parseKeyValueTopic('/uid/7/')).to.eql({uid: '7'});
    expect(parseKeyValueTopic('uid/')).to.eql({uid: ''});
  });

  it('takes __proto__ as a key like any other', () => {
    expect(Object.entries(parseKeyValueTopic('__proto__/x'))).to.eql([
      ['__proto__', 'x'],
    ]);
  });

  it('gives back any encoded key and value', () => {
    const text = fc.fullUnicodeString({minLength: 1});
    fc.assert(
      fc.property(text, text, (key, value) => {
        const topic = [key, value].map(encodeTopicLevel).join('/');
        expect(Object.entries(parseKeyValueTopic(topic))).to.eql([
          [key, value],
        ]);
      }),
      {seed: 1},
    );
  });

  for (const [topic, message] of [
    ['uid/7/model', /model.* has no value/],
    ['a/1/a/2', /twice/],
    ['a/1//2', /empty/],
    [undefined, /not text/],
  ] as const) {
    it(`refuses ${topic}`, () => {
      expect(() => parseKeyValueTopic(topic!)).to.throw({
        code: PubSubErrorCodes.INVALID_TOPIC,
        message,
      });
    });
  }
});

import {expect} from '@loopback/testlab';
import {optionsFromConfig} from '../../strategy/config';

describe('PubSubBindings.CONFIG', () => {
  for (const [config, url] of [
    [{host: ' broker '}, 'mqtt://broker'],
    [{host: 'broker', port: '8883', protocol: 'MQTTS:'}, 'mqtts://broker:8883'],
    [{host: 'ws://broker:9001/mqtt'}, 'ws://broker:9001/mqtt'],
    [{host: '::1'}, 'mqtt://[::1]'],
    [
      {host: 'b', username: 'a@b', password: 'p%41:/'},
      'mqtt://a%40b:p%2541%3A%2F@b',
    ],
    [{host: ''}, undefined],
  ] as const) {
    it(`reads ${JSON.stringify(config)}`, () => {
      expect(optionsFromConfig(config).url).to.equal(url);
    });
  }

  it('prefers a client to a host', () => {
    const client = {};
    expect(optionsFromConfig({client, host: 'b'})).to.eql({client});
  });

  it('names a bad setting', () => {
    expect(() => optionsFromConfig({host: 'a b'})).to.throw(
      /CONFIG: option "host"/,
    );
    expect(() => optionsFromConfig({host: 'a', port: 'x'})).to.throw(
      /CONFIG: option "port"/,
    );
  });
});

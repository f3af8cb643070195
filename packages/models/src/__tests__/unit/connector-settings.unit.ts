import {expect} from '@loopback/testlab';
import {readConnectorSettings} from '../../connector/settings';

describe("the connector's settings", () => {
  const urlOf = (settings: object): unknown =>
    readConnectorSettings(settings).pubsub.url;

  it('default to RabbitMQ on this host', () => {
    expect(urlOf({})).to.equal('amqp://127.0.0.1:5672');
    expect(urlOf({url: ' ', host: '', port: 0, login: null})).to.equal(
      'amqp://127.0.0.1:5672',
    );
    expect(readConnectorSettings({name: 'x', debug: false}).prefix).to.equal(
      'loopback',
    );
  });

  it('make a URL of the older ones', () => {
    const settings = {
      host: ' mq ',
      port: '5673',
      login: 'a@b',
      password: 'p/ :%',
      vhost: '/x',
    };
    expect(urlOf(settings)).to.equal('amqp://a%40b:p%2F%20%3A%25@mq:5673/%2Fx');
    expect(urlOf({host: '::1'})).to.equal('amqp://[::1]:5672');
    expect(urlOf({...settings, url: 'mqtt://mq'})).to.equal('mqtt://mq');
  });

  it('read "binding" as a routing key', () => {
    expect(
      readConnectorSettings({binding: 'acme.eu', exchange: 'e'}),
    ).to.containDeep({
      prefix: 'acme/eu',
      pubsub: {exchange: 'e'},
    });
  });

  it('are refused by name', () => {
    expect(() => urlOf({port: 'amqp'})).to.throw(/option "port"/);
    expect(() => urlOf({host: 'amqp://mq'})).to.throw(/option "host"/);
    expect(() => urlOf({binding: 'a.#'})).to.throw(/option "binding"/);
  });
});

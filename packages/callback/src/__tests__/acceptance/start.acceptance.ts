import {Context, invokeMethod} from '@loopback/core';
import {RestApplication} from '@loopback/rest';
import {expect} from '@loopback/testlab';
import {callback, CallbackBindings, CallbackComponent} from '../..';
import {givenApp, givenController} from '../fixtures/application';
import {cleansUp} from '../fixtures/cleanup';

describe('starting with CallbackComponent', () => {
  cleansUp();

  const withOptions = (options: object): unknown[] => [
    'a',
    't',
    'post',
    undefined,
    options,
  ];
  const badDecorators: [unknown[], RegExp][] = [
    [['', 't'], /"name"/],
    [['a'], /"expression"/],
    [['a', 't/{$request.nothing}'], /Expected \.header/],
    [['a', 't/#'], /A topic is text without/],
    [['a', 't', 'send'], /"method"/],
    [['a', 't', 'post', {payload: 1}], /"parent.payload" is unknown/],
    [['a', 'https://me:word@a.test/'], /user name or password/],
    [['a', 'https://a.test{$request.path.kind}'], /change the fixed host/],
    [['a', 'https://a.test:8{$request.path.kind}'], /change the fixed host/],
    [withOptions({transport: 'webhook'}), /must open with http/],
    [withOptions({transport: 'mail'}), /"transport"/],
    [withOptions({paylod: 1}), /"paylod" is unknown/],
    [withOptions({payload: {a: '{$response.bod}'}}), /Expected \.header/],
    [withOptions({when: 'always'}), /"when"/],
    [withOptions({headers: {'Webhook-Id': 'x'}}), /set by the sender/],
    [withOptions({headers: {'a b': 'x'}}), /not a header name/],
  ];
  for (const [args, message] of badDecorators) {
    it(`refuses @callback of ${JSON.stringify(args)}`, async () => {
      const decorator = callback(...(args as [string, string]));
      const error = await givenApp(givenController([decorator])).catch(e => e);
      expect(error.message).to.startWith('@callback on ThingController.create');
      expect(error.message).to.match(message);
    });
  }

  const badOptions: [object, string][] = [
    [{secrett: 'x'}, 'secrett'],
    [{url: 'mqtt://127.0.0.1'}, 'url'],
    [{secret: 'hunter2'}, 'secret'],
    [{retry: ['soon']}, 'retry[0]'],
    [{timeout: 0}, 'timeout'],
    [{allow: ['10/8']}, 'allow'],
    [{concurrency: 0}, 'concurrency'],
    [{deliverDeclared: 'maybe'}, 'deliverDeclared'],
  ];
  for (const [options, name] of badOptions) {
    it(`refuses a bad ${name}`, async () => {
      const app = new RestApplication({rest: {listenOnStart: false}});
      app.configure(CallbackBindings.COMPONENT).to(options);
      app.component(CallbackComponent);
      const error = await app.start().catch(e => e);
      expect(error.message).to.containEql(`option "${name}"`);
      expect(error.message).to.not.containEql('hunter2');
    });
  }

  it('says so when the component is missing', async () => {
    const controller = givenController([callback('a', 't')]);
    expect(() =>
      invokeMethod(new controller(), 'create', new Context()),
    ).to.throw(/create needs app.component\(CallbackComponent\)/);
  });

  it('needs no options', async () => {
    const app = new RestApplication({rest: {listenOnStart: false}});
    app.component(CallbackComponent);
    await app.start();
    const service = await app.get(CallbackBindings.SERVICE);
    expect(service.health()).to.eql({status: 'up'});
    await app.stop();
    expect(service.health().status).to.equal('down');
  });
});

import {Application, Binding, Context} from '@loopback/core';
import {expect} from '@loopback/testlab';
import {listenToResolutions, ResolutionObserver} from '../../loopback';

const stockGetValue = Binding.prototype.getValue;

describe('listenToResolutions', () => {
  let app: Application;
  let heard: unknown[];

  beforeEach(async () => {
    app = new Application();
    heard = [];
    await app.start();
  });

  afterEach(() => app.stop());

  function listen(observer?: ResolutionObserver, on = app): void {
    const resolved = (value: unknown): unknown => heard.push(value);
    listenToResolutions(on, ({key}) =>
      key === 'value' ? (observer ?? {resolved}) : undefined,
    );
  }

  it('tells each listener, in an application and in the one around it', async () => {
    const inner = new Application(app);
    listen();
    listen();
    listen(undefined, inner);
    await inner.start();
    app.bind('value').to(1);
    expect(new Context(inner).getSync('value')).to.equal(1);
    await inner.stop();
    expect(heard).to.eql([1, 1, 1]);
  });

  it('leaves another application alone', () => {
    listen();
    const other = new Application();
    other.bind('value').to(1);
    expect(other.getSync('value')).to.equal(1);
    expect(heard).to.eql([]);
  });

  it('tells the others when one observer throws', async () => {
    listen();
    listen({
      resolved() {
        throw new Error('refused');
      },
    });
    listen();
    app.bind('value').toDynamicValue(async () => 1);
    await expect(app.get('value')).to.be.rejectedWith('refused');
    expect(heard).to.eql([1, 1]);
  });

  it('waits for an observer that gives a promise', async () => {
    listen({resolved: () => Promise.resolve().then(() => heard.push('done'))});
    app.bind('value').to(1);
    expect(await app.get('value')).to.equal(1);
    expect(heard).to.eql(['done']);
  });

  it('tells of a failure, thrown or rejected', async () => {
    listen({resolved() {}, failed: () => heard.push('failed')});
    const fail = (): never => {
      throw new Error('broken');
    };
    for (const factory of [fail, async () => fail()]) {
      app.bind('value').toDynamicValue(factory);
      await expect(app.get('value')).to.be.rejectedWith('broken');
    }
    expect(heard).to.eql(['failed', 'failed']);
  });

  it('goes on while the application is stopped', async () => {
    listen();
    app.bind('value').toDynamicValue(() => app.state);
    await app.stop();
    app.getSync('value');
    await app.start();
    app.getSync('value');
    expect(heard).to.eql(['stopped', 'started']);
  });

  it('comes back when another library has restored the stock method', () => {
    listen();
    Binding.prototype.getValue = stockGetValue;
    app.bind('value').to(1);
    app.bind('other').to(2);
    app.getSync('value');
    expect(heard).to.eql([1]);
  });

  it("keeps another library's later wrapper, and works beneath it", async () => {
    listen();
    const {prototype} = Binding;
    const ours = prototype.getValue;
    const theirs = function (this: Binding, ...args: [Context]): unknown {
      return ours.apply(this, args);
    };
    prototype.getValue = theirs;
    try {
      await app.stop();
      expect(prototype.getValue).to.equal(theirs);
      await app.start();
      app.bind('value').to(1).getValue(app);
      expect(heard).to.eql([1]);
    } finally {
      prototype.getValue = ours;
    }
  });
});

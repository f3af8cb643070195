import {Application, Binding, BindingScope, Context} from '@loopback/core';
import {expect, sinon} from '@loopback/testlab';
import {describeLibrary} from '../../libraries';
import {
  cachedValueOf,
  checkPrivateMembers,
  hasCachedValue,
  httpHandlerOf,
  isContext,
  isInstanceOf,
} from '../../loopback';

const {version} = require('@loopback/context/package.json');

describe("LoopBack's private members", () => {
  afterEach(() => sinon.restore());

  it('are as expected in the installed version', () => {
    class OwnBinding extends Binding {}
    checkPrivateMembers(new Application().add(new OwnBinding('own')));
  });

  it('show what a binding keeps, without resolving it', () => {
    const context = new Context();
    const binding = context.bind('a').toDynamicValue(() => 1);
    binding.inScope(BindingScope.SINGLETON);
    expect(hasCachedValue(binding, context)).to.be.false();
    context.getSync('a');
    expect(cachedValueOf(binding, context)).to.equal(1);
  });

  for (const [member, prototype, method] of [
    ['Binding._cache', Binding.prototype, '_cacheValue'],
    ['Context.registry', Context.prototype, 'add'],
    ['Context._findByTagIndex', Context.prototype, '_findByTagIndex'],
  ] as unknown as [string, Record<string, Function>, string][]) {
    it(`name the library and its version when ${member} has changed`, () => {
      const app = new Application();
      sinon.stub(prototype, method).returns([]);
      expect(() => checkPrivateMembers(app)).to.throw(
        new RegExp(`^In @loopback/context ${version}, ${member} is not as`),
      );
    });
  }

  it('fall back on the public binding of the handler, with one warning', () => {
    const warn = sinon.stub(process, 'emitWarning');
    const server = new Context();
    server.bind('rest.handler').to('handler');
    expect(httpHandlerOf(server)).to.equal('handler');
    httpHandlerOf(server);
    sinon.assert.calledOnce(warn);
    expect(warn.args[0][0]).to.match(/@loopback\/rest .*httpHandler/);
  });
});

describe('describeLibrary', () => {
  it('names Node, and a package that is not loaded', () => {
    expect(describeLibrary('node')).to.endWith(process.versions.node);
    expect(describeLibrary('absent')).to.equal('absent (version unknown)');
  });
});

describe('isInstanceOf', () => {
  it("accepts a class's namesake, but no other library's context", () => {
    const {Context: type} = {['Context']: class {}};
    const namesake = new type();
    expect(isInstanceOf(namesake, Context)).to.be.true();
    expect(isContext(namesake)).to.be.false();
    expect(isContext(new Application())).to.be.true();
    for (const other of [null, 'text', {}, Object.create(null)]) {
      expect(isInstanceOf(other, Context)).to.be.false();
    }
  });
});

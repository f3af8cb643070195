import {expect} from '@loopback/testlab';
import {DestinationGuard, readAllowList} from '../../destinations/guard';
import {stubResolver} from '../fixtures/receiver';

// Only addresses are compared here: nothing opens a socket.
describe('the address check', () => {
  const notPublic = `
    0.0.0.0 0.1.2.3 10.0.0.1 100.64.0.1 127.0.0.1 127.255.255.254 169.254.1.1
    172.16.0.1 172.31.255.255 192.0.0.1 192.0.2.1 192.168.1.1 198.18.0.1
    224.0.0.1 240.0.0.1 255.255.255.255 0xa.0.0.1 167772161
    :: ::1 [::1] 0:0:0:0:0:0:0:1 ::a00:1 ::ffff:10.0.0.1 ::FFFF:A00:1
    ::ffff:0:a00:1 64:ff9b::a00:1 64:ff9b:1::1 100::1 2001::1 2001:db8::1
    2002:a00:1:: 4000::1 fc00::1 fd12::1 fe80::1 fe80::1%eth0 fec0::1 ff02::1
    not-an-address`
    .trim()
    .split(/\s+/);
  const everyones = `
    11.0.0.1 172.15.255.255 172.32.0.1 100.128.0.1 2600::1 [2a00::1]
    ::ffff:11.0.0.1 64:ff9b::b00:1`
    .trim()
    .split(/\s+/);

  it('permits public addresses and no others', () => {
    const guard = givenGuard([]);
    const permitted = [...notPublic, ...everyones].filter(address =>
      guard.permits(address),
    );
    expect(permitted).to.eql(everyones);
  });

  it('permits what is allowed, and nothing beside it', () => {
    const guard = givenGuard('10.1.0.0/16, [::1], fd00::/8,192.168.0.7,');
    const inside = [
      '10.1.2.3',
      '::ffff:10.1.2.3',
      '::1',
      'fd12::1',
      '192.168.0.7',
    ];
    const outside = ['10.2.0.1', '127.0.0.1', 'fc00::1', '192.168.0.8'];
    expect([...inside, ...outside].filter(a => guard.permits(a))).to.eql(
      inside,
    );
  });

  it('matches allowed names whole', () => {
    const list = readAllowList(['Bücher.test', '*.corp.test'], 'allow');
    const inside = ['xn--bcher-kva.test', 'a.corp.test', 'a.b.corp.test.'];
    const outside = ['corp.test', 'acorp.test', 'a.corp.test.other.test'];
    expect([...inside, ...outside].filter(n => list.hasName(n))).to.eql(inside);
  });

  for (const entry of [
    '*',
    '10/8',
    '10.1',
    '10.0.0.0/33',
    'a.test:80',
    'http://a.test',
    '',
  ]) {
    it(`refuses the entry "${entry}"`, () => {
      expect(() => readAllowList([entry], 'allow')).to.throw(/option "allow/);
    });
  }

  it('gives a socket only the permitted addresses of a name', async () => {
    const guard = givenGuard([], {'mixed.test': ['10.0.0.1', '11.0.0.1']});
    const answer = (all: boolean): Promise<unknown> =>
      new Promise(resolve =>
        guard.lookup('mixed.test', {all}, (_, found) => resolve(found)),
      );
    expect(await answer(true)).to.eql([{address: '11.0.0.1', family: 4}]);
    expect(await answer(false)).to.equal('11.0.0.1');
  });

  it('does not tell what a name resolves to', async () => {
    const guard = givenGuard([], {'db.test': ['10.0.0.1']});
    await expect(guard.check(new URL('http://db.test'))).to.be.rejectedWith(
      'The host db.test is not public, and the "allow" option does not list it',
    );
  });

  function givenGuard(
    allow: unknown,
    names?: Record<string, string[]>,
  ): DestinationGuard {
    const list = readAllowList(allow, 'allow');
    return new DestinationGuard(list, stubResolver(names));
  }
});

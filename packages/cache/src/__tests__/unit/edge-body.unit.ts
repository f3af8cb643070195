import {expect} from '@loopback/testlab';
import {randomBytes} from 'node:crypto';
import {Body} from '../../edge/compress';

describe('an edge body', () => {
  it('is compressed once for each coding', async () => {
    const body = new Body(Buffer.alloc(10_000));
    for (const coding of ['br', 'gzip'] as const) {
      const [first, second] = await Promise.all([
        body.in(coding),
        body.in(coding),
      ]);
      expect(first.length).to.be.below(100);
      expect(second).to.equal(first);
      expect(body.in(coding)).to.equal(first);
    }
  });

  it('stays as it is where a coding is no smaller', async () => {
    const body = new Body(randomBytes(2000));
    expect(await body.in('gzip')).to.equal(body.bytes);
  });
});

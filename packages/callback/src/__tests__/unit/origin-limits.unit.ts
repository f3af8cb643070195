import {expect} from '@loopback/testlab';
import fc from 'fast-check';
import {OriginLimits, Slot, Speed} from '../../service/origin-limits';

describe('the limits on attempts', () => {
  it('gives origins turns under the overall limit', async () => {
    const limits = new OriginLimits({concurrency: 2, maxActive: 1});
    const order: string[] = [];
    for (const name of 'abc') limits.release(limits.tryAcquire(name)!, 'quick');
    await Promise.all(
      [...'aaaabbc'].map(async name => {
        const slot = await limits.acquire(name);
        order.push(name);
        limits.release(slot!, 'quick');
      }),
    );
    expect(order.join('')).to.equal('abcabaa');
  });

  const shares: [Speed, number][] = [
    ['hanging', 256],
    ['slow', 448],
    ['quick', 512],
  ];
  for (const [speed, share] of shares) {
    it(`gives ${speed} origins ${share} of 512 places`, () => {
      const limits = new OriginLimits({concurrency: 16, maxActive: 512});
      const names = Array.from({length: 1000}, (_, index) => `${index}`);
      for (const name of names) limits.release(limits.tryAcquire(name)!, speed);
      expect(fill(limits, names)).to.equal(share);
    });

    it(`lets one ${speed} origin alone reach that, and no more`, () => {
      const limits = new OriginLimits({concurrency: 512, maxActive: 512});
      limits.release(limits.tryAcquire('a')!, speed);
      expect(fill(limits, ['a'])).to.equal(share);
    });
  }

  it('keeps its limits, and serves all that wait, in any order of events', () => {
    const step = fc.oneof(
      fc.constantFrom(...'abcdef'),
      fc.tuple(fc.nat(), fc.constantFrom<Speed>('hanging', 'slow', 'quick')),
    );
    const size = fc.integer({min: 1, max: 8});
    const steps = fc.array(step, {maxLength: 120, size: 'max'});
    const property = fc.property(
      size,
      size,
      steps,
      (concurrency, maxActive, events) => {
        const limits = new OriginLimits({concurrency, maxActive});
        const held: Slot[] = [];
        let unserved = 0;
        const begin = (slot?: Slot): void => {
          unserved--;
          expect(held.push(slot!)).to.be.belowOrEqual(maxActive);
          const same = held.filter(
            ({origin}) => origin.name === slot!.origin.name,
          );
          expect(same.length).to.be.belowOrEqual(concurrency);
        };
        for (const event of events) {
          if (typeof event === 'string') {
            unserved++;
            const slot = limits.tryAcquire(event);
            if (slot) begin(slot);
            else limits.wait(event, given => begin(given));
          } else if (held.length > 0) {
            limits.release(held.splice(event[0] % held.length, 1)[0], event[1]);
          }
        }
        while (held.length > 0) limits.release(held.pop()!, 'hanging');
        expect(unserved).to.equal(0);
      },
    );
    fc.assert(property, {seed: 1, numRuns: 500});
  });

  /** Takes every place that the origins are given, and counts them. */
  function fill(limits: OriginLimits, names: string[]): number {
    let count = 0;
    for (const name of names) while (limits.tryAcquire(name)) count++;
    return count;
  }
});

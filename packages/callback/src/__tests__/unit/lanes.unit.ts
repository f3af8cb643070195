import {expect, sinon} from '@loopback/testlab';
import {Lanes} from '../../service/lanes';

describe('the limits on attempts', () => {
  afterEach(() => sinon.restore());

  it('gives destinations turns under the overall limit', async () => {
    const lanes = new Lanes({concurrency: 2, maxActive: 1}, false);
    const order: string[] = [];
    await Promise.all(
      [...'aaaabbc'].map(async key => {
        await lanes.enter(key);
        expect(lanes.active).to.equal(1);
        order.push(key);
        lanes.leave(key, 1);
      }),
    );
    expect(order.join('')).to.equal('aabcaba');
    expect(lanes.active).to.equal(0);
  });

  it('turns away more of a backlog the longer it is stuck', async () => {
    const clock = sinon.useFakeTimers();
    const lanes = new Lanes({concurrency: 1, maxActive: 100}, true);
    expect(lanes.enter('a')).to.equal(0);
    const told: number[] = [];
    for (let i = 0; i < 50; i++) {
      void Promise.resolve(lanes.enter('a')).then(delay => told.push(delay));
    }
    await clock.tickAsync(100);
    expect(told).to.have.length(40);
    await clock.tickAsync(600_000);
    expect(told).to.have.length(49);
    expect(Math.min(...told)).to.be.aboveOrEqual(100);
    expect(lanes.enter('a')).to.be.within(100, 30_100);
    lanes.dismiss();
    expect(clock.countTimers()).to.equal(0);
  });
});

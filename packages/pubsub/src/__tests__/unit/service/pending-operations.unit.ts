import {expect, sinon} from '@loopback/testlab';
import {Deferred} from '@loopwire/core/async';
import type {EngineConnection} from '../../../engines/types';
import {PendingOperations} from '../../../service/connections/pending-operations';

describe('the operations that wait for a broker', () => {
  const connection = {} as EngineConnection;
  let clock: sinon.SinonFakeTimers;
  let operations: PendingOperations;
  let timedOut: string[];
  beforeEach(() => {
    clock = sinon.useFakeTimers({
      toFake: ['setTimeout', 'clearTimeout', 'performance'],
    });
    operations = new PendingOperations(1000, what => new Error(what));
    timedOut = [];
  });
  afterEach(() => clock.restore());

  function givenSent(what: string): Deferred {
    const answer = new Deferred();
    operations
      .add(what, () => answer.promise, connection)
      .catch(() => timedOut.push(`${what} at ${performance.now()}`));
    return answer;
  }

  it('each get the whole time limit, on one timer', async () => {
    const first = givenSent('a');
    await clock.tickAsync(300);
    givenSent('b');
    await clock.tickAsync(300);
    givenSent('c');
    first.resolve();
    expect(clock.countTimers()).to.equal(1);
    await clock.tickAsync(2000);
    expect(timedOut).to.eql(['b at 1300', 'c at 1600']);
  });

  it('leave no timer once all are answered', async () => {
    givenSent('a').resolve();
    await clock.tickAsync(0);
    expect(clock.countTimers()).to.equal(0);
  });

  it('take up room after their time limit, until the engine answers', async () => {
    const answer = givenSent('a');
    await clock.tickAsync(1000);
    expect(operations.sizeWithOverdue).to.equal(1);
    expect(operations.isStalled).to.be.true();
    answer.resolve();
    await clock.tickAsync(0);
    expect(operations.sizeWithOverdue).to.equal(0);
    expect(operations.isStalled).to.be.false();
  });
});

import {expect, sinon} from '@loopback/testlab';
import {EventEmitter} from 'node:events';
import {inspect} from 'node:util';
import {ErrorCodes, LoopwireError} from '../..';
import {withTimeout} from '../../async';
import {createFailureReporter, driverError} from '../../internal';

describe('errors', () => {
  afterEach(() => sinon.restore());

  it('hide passwords and secrets', () => {
    const error = new LoopwireError(
      'X',
      'amqp://me:p@ss/word@host postgres://h/db?password=abc whsec_c2VjcmV0c2VjcmV0',
    );
    expect(error.message).to.equal(
      'amqp://me:***@host postgres://h/db?password=*** whsec_***',
    );
  });

  it("keep a driver's code, and not the command that failed", () => {
    const original = Object.assign(new Error('WRONGPASS'), {
      code: 'EAUTH',
      command: {args: ['hunter2']},
    });
    const error = driverError('X', 'Redis refused', original);
    expect(error.message).to.equal('Redis refused: WRONGPASS');
    expect(error.cause).to.have.property('code', 'EAUTH');
    expect(inspect(error, {depth: 9})).to.not.match(/hunter2/);
  });

  it('name the work that timed out', async () => {
    const clock = sinon.useFakeTimers();
    const slow = withTimeout(new Promise(() => {}), 250, 'The read');
    clock.tick(250);
    await expect(slow).to.be.rejectedWith('The read took longer than 250 ms', {
      code: ErrorCodes.TIMEOUT,
    });
    expect(await withTimeout(Promise.resolve(1), 250, 'The read')).to.equal(1);
    expect(clock.countTimers()).to.equal(0);
  });

  describe('in the background', () => {
    const failure = new LoopwireError('DOWN', 'no\nlink');

    it('reach every listener, also after one that throws or rejects', async () => {
      const log = sinon.stub(console, 'error');
      const last = sinon.spy();
      const emitter = new EventEmitter()
        .on('failure', sinon.stub().throws())
        .on('failure', sinon.stub().rejects())
        .once('failure', last);
      createFailureReporter(emitter, 'cache')(failure, {key: 'k'});
      await new Promise(setImmediate);
      expect(last.args).to.eql([[failure, {key: 'k'}]]);
      expect(log.callCount).to.equal(2);
      expect(emitter.listenerCount('failure')).to.equal(2);
    });
  });
});

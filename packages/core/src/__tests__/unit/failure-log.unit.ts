import {expect, sinon} from '@loopback/testlab';
import {spawnSync} from 'node:child_process';
import {EventEmitter} from 'node:events';
import {format} from 'node:util';
import {LoopwireError} from '../..';
import {createFailureReporter, FailureReporter} from '../../internal';
import {flushFailureLogs} from '../../service/failure-log';
import {createFailureLog} from '../../service/failure-log.browser';

describe('a failure that nobody listens for', () => {
  let clock: sinon.SinonFakeTimers;
  let lines: string[];
  let report: FailureReporter;

  beforeEach(() => {
    flushFailureLogs();
    clock = sinon.useFakeTimers();
    lines = [];
    sinon
      .stub(console, 'error')
      .callsFake((...args) => lines.push(format(...args)));
    report = createFailureReporter(new EventEmitter(), 'pubsub');
  });
  afterEach(() => {
    flushFailureLogs();
    sinon.restore();
  });

  it('is logged with its group, topic and id, and no other data', () => {
    const detail = {topic: 'a/1', id: 'm1', group: 'mail', attempts: 3};
    report(new Error('boom'), {...detail, key: 'user:7', payload: 'hunter2'});
    expect(lines).to.eql([
      'loopwire:pubsub boom [group="mail" topic="a/1" id="m1" attempts=3]',
    ]);
  });

  it('is not hidden by another message, group or topic', () => {
    report(new Error('boom'), {group: 'mail', topic: 'a'});
    report(new Error('bang'), {group: 'mail', topic: 'a'});
    report(new Error('boom'), {group: 'search', topic: 'a'});
    report(new Error('boom'), {group: 'mail', topic: 'b'});
    expect(lines).to.have.length(4);
  });

  it('has its repeats counted, and the count logged when no more come', () => {
    for (const id of ['m1', 'm2', 'm3']) {
      report(new LoopwireError('DEAD', `${id} is dead`), {id});
    }
    const line = 'loopwire:pubsub DEAD: m1 is dead [id="m1"]';
    expect(lines).to.eql([line]);
    clock.tick(10_000);
    expect(lines).to.eql([line, `${line} (and 2 more like it)`]);
    expect(clock.countTimers()).to.equal(0);
    report(new LoopwireError('DEAD', 'm1 is dead'), {id: 'm1'});
    expect(lines.slice(2)).to.eql([line]);
  });

  it('has its count logged when the process exits', () => {
    const script = `
      const {createFailureReporter} = require(process.argv[1]);
      const report = createFailureReporter(new events.EventEmitter(), 'cache');
      for (let i = 0; i < 3; i++) report(new Error('boom'));`;
    const args = ['-e', script, require.resolve('../../internal')];
    const {stderr} = spawnSync(process.execPath, args, {encoding: 'utf8'});
    expect(stderr).to.match(/boom \(and 2 more like it\)/);
  });

  it('is logged in the middle of a flood, which is only counted', () => {
    for (let i = 0; i < 1000; i++) {
      report(new Error('boom'), {group: 'topics', topic: `a/${i}`});
      report(new Error(`no order ${i}`), {group: 'messages'});
    }
    expect(lines).to.have.length(30);
    report(new Error('bang'), {group: 'topics', topic: 'a/1'});
    report(new Error('boom'), {group: 'quiet'});
    expect(lines).to.have.length(32);
    clock.tick(10_000);
    expect(lines.slice(32)).to.eql([
      'loopwire:pubsub Other failures [group="topics"], too many to log each: 990',
      'loopwire:pubsub Other failures [group="messages"], too many to log each: 980',
    ]);
  });

  it('takes few lines when each has a code of its own', () => {
    for (let i = 0; i < 1000; i++) report(new LoopwireError(`E${i}`, 'boom'));
    clock.tick(10_000);
    expect(lines).to.have.length(51);
    expect(lines[50]).to.endWith('too many to log each: 950');
  });

  it('cannot forge a line or a field, show credentials, or be endless', () => {
    const error = new Error('a\nb\u2028c https://token@host');
    report(Object.assign(error, {code: 'X\r\nY'}), {
      topic: 'x" group="y\n',
      id: 'amqp://me:hunter2@host',
    });
    report(new Error('x'.repeat(1e6)), {topic: 'x'.repeat(1e6)});
    expect(lines[0]).to.equal(
      String.raw`loopwire:pubsub X Y: a b c https://***@host [topic="x\" group=\"y " id="amqp://me:***@host"]`,
    );
    expect(lines[1].length).to.be.below(2500);
  });

  it('is logged and counted in a browser too', () => {
    const log = createFailureLog('cache');
    for (const text of ['a\nb', 'c', 'c']) {
      log(new LoopwireError('DOWN', text), {});
    }
    clock.tick(10_000);
    expect(lines).to.eql([
      'loopwire:cache DOWN: a b',
      'loopwire:cache DOWN: c',
      'loopwire:cache DOWN: c { count: 2 }',
    ]);
  });
});

import {
  BindingScope,
  Context,
  inject,
  intercept,
  Interceptor,
  lifeCycleObserver,
} from '@loopback/core';
import {expect} from '@loopback/testlab';
import {ErrorCodes} from '@loopwire/core';
import {deferred, waitFor} from '@loopwire/test-support';
import {
  Message,
  publish,
  PubSubBindings,
  PubSubErrorCodes,
  subscribe,
} from '../..';
import {payloadsOf, useApps} from '../fixtures/application';
import {itRefusesAtStart} from '../fixtures/refusals';

describe('@subscribe', () => {
  const {givenApp, givenRunningApp} = useApps();
  let seen: unknown[];
  beforeEach(() => (seen = []));

  it('calls controllers and services with the payload and message', async () => {
    class Readings {
      @subscribe('devices/{id}/readings')
      @subscribe('sensors/{id}')
      store(payload: number, message: Message) {
        seen.push([payload, message.params.id]);
      }
    }
    class Audit {
      @subscribe('sensors/#')
      note(payload: number) {
        seen.push(['audit', payload]);
      }
    }
    const {service} = await givenRunningApp({
      controllers: [Readings],
      prepare: app => {
        app.service(Audit);
        app.bind('second.binding').toClass(Audit);
      },
    });
    await service.publish('devices/a%2Fb/readings', 1);
    await service.publish('sensors/c', 2);
    await waitFor(() => seen.length >= 3);
    expect(seen.map(String).sort()).to.eql(['1,a/b', '2,c', 'audit,2']);
    expect(service.stats().subscriptions).to.equal(3);
  });

  it('gives each message a fresh context, with injection', async () => {
    let made = 0;
    class Handler {
      constructor(
        @inject('unit') private unit: number,
        @inject(PubSubBindings.MESSAGE) private message: Message,
      ) {}

      @subscribe('t')
      handle(payload: string, @inject('unit') unit: number, message: Message) {
        seen.push([payload, this.unit, unit, this.message === message]);
      }
    }
    const {service} = await givenRunningApp({
      controllers: [Handler],
      prepare: app =>
        app
          .bind('unit')
          .toDynamicValue(() => ++made)
          .inScope(BindingScope.REQUEST),
    });
    await service.publish('t', 'a');
    await service.publish('t', 'b');
    await waitFor(() => seen.length === 2);
    expect(seen).to.eql([
      ['a', 1, 1, true],
      ['b', 2, 2, true],
    ]);
  });

  it('runs interceptors, @publish among them', async () => {
    const noting =
      (name: string): Interceptor =>
      (context, next) => {
        seen.push(`${name} ${context.source?.type}`);
        return next();
      };
    class Doubler {
      @intercept(noting('method'))
      @publish('out/{$response.body}')
      @subscribe('in')
      double(n: number) {
        return n * 2;
      }
    }
    const {service, collect} = await givenRunningApp({
      controllers: [Doubler],
      prepare: app => {
        app.interceptor(noting('global'), {global: true, key: 'all'});
        app.interceptor(noting('routes'), {source: 'route', key: 'routes'});
      },
    });
    const messages = await collect('out/42');
    await service.publish('in', 21);
    await waitFor(() => messages.length);
    expect(payloadsOf(messages)).to.eql([42]);
    expect(seen).to.eql(['global pubsub', 'method pubsub']);
  });

  it('retries, and then sends a dead letter with the error', async () => {
    class Failing {
      @subscribe('jobs', {group: 'workers', retry: ['1ms', '2ms']})
      work(job: string) {
        seen.push(job);
        if (job === 'bad') throw new Error('cannot do it');
      }
    }
    const {service, collect} = await givenRunningApp({controllers: [Failing]});
    const dead = await collect('dead-letter/jobs');
    await service.publish('jobs', 'bad');
    await waitFor(() => dead.length);
    await service.publish('jobs', 'good');
    await waitFor(() => seen.includes('good'));
    expect(seen).to.eql(['bad', 'bad', 'bad', 'good']);
    expect(dead[0].payload).to.equal('bad');
    expect(JSON.stringify(dead[0].headers)).to.containEql('cannot do it');
  });

  it('drains before the service and the datasources stop', async () => {
    const finish = deferred();
    @lifeCycleObserver('datasource')
    class Database {
      stop() {
        seen.push('datasource stopped');
      }
    }
    class Slow {
      @publish('done')
      @subscribe('work')
      async work() {
        seen.push('began');
        await finish.promise;
        seen.push('finished');
      }
    }
    const {app, service, failures} = await givenRunningApp({
      controllers: [Slow],
      prepare: a => a.lifeCycleObserver(Database),
    });
    await service.publish('work', 1);
    await service.publish('work', 2);
    await waitFor(() => seen.length);
    const stopped = app.stop();
    await waitFor(() => !app.restServer.listening);
    finish.resolve();
    await stopped;
    expect(seen).to.eql([
      'began',
      'finished',
      'began',
      'finished',
      'datasource stopped',
    ]);
    expect(service.stats().published).to.equal(4);
    expect(failures).to.eql([]);
  });

  it('stops at the time limit when a method hangs', async () => {
    class Hanging {
      @subscribe('work')
      work() {
        seen.push('began');
        return deferred().promise;
      }
    }
    const {app, service, failures} = await givenRunningApp({
      controllers: [Hanging],
      options: {drainTimeout: '20ms'},
    });
    await service.publish('work', 1);
    await waitFor(() => seen.length);
    await app.stop();
    expect(failures.map(({code}) => code)).to.eql([ErrorCodes.TIMEOUT]);
  });

  it('subscribes once again after a restart', async () => {
    class Handler {
      @subscribe('t')
      handle(payload: number) {
        seen.push(payload);
      }
    }
    const {app, service} = await givenRunningApp({controllers: [Handler]});
    await app.stop();
    await app.start();
    await service.publish('t', 1);
    await service.publish('t', 2);
    await waitFor(() => seen.includes(2));
    expect(seen).to.eql([1, 2]);
  });

  it('fails the start, and keeps nothing, when authorize refuses', async () => {
    class Handler {
      @subscribe('open')
      @subscribe('secret')
      handle() {}
    }
    const authorize = (_: string, filter: string, context: Context) =>
      context === app && filter === 'open';
    const app: ReturnType<typeof givenApp> = givenApp({
      controllers: [Handler],
      options: {authorize},
    });
    await expect(app.start()).to.be.rejectedWith({
      code: PubSubErrorCodes.FORBIDDEN,
      message: /^@subscribe on Handler.handle: .*secret/,
    });
    const service = await app.get(PubSubBindings.SERVICE);
    expect(service.stats().subscriptions).to.equal(0);
  });

  itRefusesAtStart(subscribe, [
    [
      'a function for the filter',
      [(() => 'a') as never],
      /must be the filter as text, not a function/,
    ],
    ['a bad filter', ['a/#/b'], /#/],
    ['an unknown option', ['a', {grop: 'x'} as object], /"grop" is unknown/],
    ['a bad delay', ['a', {group: 'g', retry: ['soon']}], /retry/],
    ['durability without a group', ['a', {durable: true}], /needs a "group"/],
    [
      'durability that the engine lacks',
      ['a', {group: 'g', durable: true}],
      /capability "durable"/,
    ],
    [
      'an order without a group',
      ['a/{id}', {orderBy: '{id}'}],
      /"orderBy" needs a "group"/,
    ],
    [
      'an order by an unknown name',
      ['a/{id}', {group: 'g', orderBy: '{Id}'}],
      /"orderBy" names "\{Id\}", which the filter "a\/\{id\}" does not have/,
    ],
    [
      'an order without braces',
      ['a/{id}', {group: 'g', orderBy: 'id'}],
      /must name a parameter of the filter in braces/,
    ],
    [
      'an order with an open brace',
      ['a/{id}', {group: 'g', orderBy: '{id}{'}],
      /brace without its partner/,
    ],
    [
      'a blank order',
      ['a/{id}', {group: 'g', orderBy: ' '}],
      /"orderBy" must be a template/,
    ],
    [
      'an order by a function',
      ['a/{id}', {group: 'g', orderBy: String} as object],
      /"orderBy" must be a template/,
    ],
    ['an option of the component', ['a', {defer: false} as object], /"defer"/],
  ]);
});

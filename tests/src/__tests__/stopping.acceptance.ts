import {Constructor, inject} from '@loopback/core';
import {
  DefaultCrudRepository,
  Entity,
  juggler,
  model,
  property,
} from '@loopback/repository';
import {
  DefaultSequence,
  get,
  MiddlewareSequence,
  post,
  Response,
  RestApplication,
  RestBindings,
  SequenceHandler,
} from '@loopback/rest';
import {expect, sinon} from '@loopback/testlab';
import {cache, CacheBindings, CacheComponent} from '@loopwire/cache';
import {
  callback,
  CallbackBindings,
  CallbackComponent,
} from '@loopwire/callback';
import {ErrorCodes} from '@loopwire/core';
import {ModelsBindings, ModelsComponent} from '@loopwire/models';
import {publish, PubSubBindings} from '@loopwire/pubsub';
import {deferred, waitFor} from '@loopwire/test-support';
import {once} from 'node:events';
import {request} from 'node:http';
import {Readable} from 'node:stream';

const SEQUENCES = [MiddlewareSequence, DefaultSequence];
const KEYS = [CacheBindings, CallbackBindings, ModelsBindings, PubSubBindings];
const WORK = ['called-back', 'changed', 'invalidated', 'published'];

type Answer = (response: Response) => unknown;

const ANSWERS: [string, Answer][] = [
  ['returns a result', () => ({id: 1})],
  ['returns a stream', () => Readable.from(['a', 'b'])],
  ['sends the response itself', response => response.json({id: 1})],
  ['pipes into the response', response => Readable.from(['a']).pipe(response)],
];

describe('a request whose client has left', () => {
  let app: RestApplication;
  let done: string[];
  let entered: ReturnType<typeof deferred<Response>>;
  let mayWrite: ReturnType<typeof deferred<void>>;

  afterEach(async () => {
    sinon.restore();
    await app.stop();
  });

  for (const sequence of SEQUENCES) {
    describe(`under ${sequence.name}`, () => {
      for (const [title, answer] of ANSWERS) {
        it(`has its work done before a stop ends, if it ${title}`, async () => {
          await givenApp({sequence, answer});
          await leave('POST');
          await stopAndThenWrite();
          expect(done.sort()).to.eql(WORK);
        });
      }

      it('is waited for if it is a GET, which may write too', async () => {
        await givenApp({sequence});
        await leave('GET');
        await stopAndThenWrite();
        expect(done).to.eql(['changed']);
      });

      it('sends no message if it fails', async () => {
        await givenApp({sequence, answer: it => it.status(409).json({})});
        await leave('POST');
        await stopAndThenWrite();
        expect(done.sort()).to.eql(['changed', 'invalidated']);
      });
    });
  }

  it('is given up on after drainTimeout, which listeners hear once', async () => {
    await givenApp({drainTimeout: '20ms'});
    const heard = sinon.spy();
    (await app.get(CallbackBindings.SERVICE)).on('failure', heard);
    await leave('POST');
    await app.stop();
    await app.start();
    await app.stop();
    expect(heard.args).to.have.length(1);
    expect(heard.args[0][0].code).to.equal(ErrorCodes.TIMEOUT);
  });

  it('is given up on with one line in the log, if nobody listens', async () => {
    await givenApp({drainTimeout: '20ms'});
    await leave('POST');
    const log = sinon.stub(console, 'error');
    await app.stop();
    const lines = log.args.filter(([line]) => /loopwire:core/.test(line));
    expect(lines).to.have.length(1);
    expect(lines[0][0]).to.match(/running after "drainTimeout" \(20 ms\): 1/);
  });

  async function givenApp({
    sequence = MiddlewareSequence as Constructor<SequenceHandler>,
    answer = ANSWERS[0][1],
    drainTimeout = '1h',
  }): Promise<void> {
    done = [];
    entered = deferred<Response>();
    mayWrite = deferred<void>();
    const db = new juggler.DataSource({name: 'db', connector: 'memory'});
    @model()
    class Note extends Entity {
      @property({id: true}) id: number;
    }
    const notes = new DefaultCrudRepository(Note, db);

    class NoteController {
      constructor(
        @inject(RestBindings.Http.RESPONSE) private response: Response,
      ) {}

      @cache.invalidate('notes')
      @callback('created', 'work/called-back', 'post', undefined, {payload: 1})
      @publish('work/published', 1)
      @post('/notes')
      create(): Promise<unknown> {
        return this.write();
      }

      @get('/notes')
      visit(): Promise<unknown> {
        return this.write();
      }

      private async write(): Promise<unknown> {
        entered.resolve(this.response);
        await mayWrite.promise;
        await notes.create({id: 1});
        return answer(this.response);
      }
    }

    app = new RestApplication({rest: {host: '127.0.0.1', port: 0}});
    app.sequence(sequence);
    app.component(CacheComponent);
    app.component(CallbackComponent);
    app.component(ModelsComponent);
    app.controller(NoteController);
    app.bind('repositories.Notes').to(notes);
    for (const {COMPONENT} of KEYS) app.configure(COMPONENT).to({drainTimeout});
    app
      .configure(ModelsBindings.COMPONENT)
      .to({drainTimeout, watch: ['repositories.Notes']});
    await app.start();

    // This records what reaches each service while that is still open.
    const pubsub = await app.get(PubSubBindings.SERVICE);
    await pubsub.subscribe('#', (_, {topic}) => {
      done.push(topic.startsWith('work/') ? topic.slice(5) : 'changed');
    });
    const service = await app.get(CacheBindings.SERVICE);
    const close = service.close.bind(service);
    await service.set('list', [], {tags: ['notes']});
    sinon.stub(service, 'close').callsFake(async () => {
      if (!(await service.get('list'))) done.push('invalidated');
      return close();
    });
  }

  async function leave(method: string): Promise<void> {
    const client = request(`${app.restServer.url}/notes`, {method});
    client.on('error', () => {}).end();
    const response = await entered.promise;
    client.destroy();
    await once(response, 'close');
  }

  async function stopAndThenWrite(): Promise<void> {
    const stopped = app.stop();
    await waitFor(() => !app.restServer.listening);
    // Without a wait for the request, every service closes within these turns.
    for (let i = 0; i < 20; i++) await new Promise(setImmediate);
    mayWrite.resolve();
    await stopped;
  }
});

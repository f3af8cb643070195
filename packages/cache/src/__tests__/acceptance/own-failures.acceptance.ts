import {BindingScope, inject, injectable, service} from '@loopback/core';
import {
  DefaultCrudRepository,
  Entity,
  juggler,
  model,
  property,
} from '@loopback/repository';
import {
  get,
  param,
  post,
  Request,
  Response,
  RestApplication,
  RestBindings,
} from '@loopback/rest';
import {expect, sinon} from '@loopback/testlab';
import {AsyncLocalStorage} from 'node:async_hooks';
import {readdirSync} from 'node:fs';
import {join} from 'node:path';
import {cache} from '../..';
import {TestApp, useApps} from '../fixtures/app';
import {as} from '../fixtures/security';

const FOLDERS = ['inputs', 'http', 'results', 'strategy', 'tracking'];
/** These find the cache and the place to report to, or are the guards themselves. */
const BENEATH_GUARDS =
  /^(?:requestContextOf|isShared|ownerOf|isCached|isRead|report|guarded|TrackedSource.isListening|unobserved|readsOf|readsOfRequest|Tenants.ensure|RequestReads\.\w+)$/;
/**
 * An error in these may be that of the application's own getter or class, so the value
 * counts as unreadable. Or it comes in a request that has no cached call to tell of it.
 */
const UNREPORTED =
  /^(?:Budget|InputDescriber|FieldSnapshot|Classes)\.|^(?:isOurs|classSuffixOf|stateOf|restore|shapeOf|inputsInStore|storedValueOf)$/;

/** Each function that a folder's modules export, and each method of their classes. */
function* functionsIn(folder: string): Generator<[string, object, string]> {
  const path = join(__dirname, '../..', folder);
  const source = join(__dirname, '../../../src', folder);
  for (const file of readdirSync(source, {recursive: true}) as string[]) {
    if (!file.endsWith('.ts')) continue;
    const exported = require(join(path, file.slice(0, -3)));
    for (const [name, value] of Object.entries<Function>(exported)) {
      if (typeof value !== 'function') continue;
      if (!/^[A-Z]/.test(name)) yield [name, exported, name];
      const all = Object.getOwnPropertyDescriptors(value.prototype ?? {});
      for (const [key, {value: method}] of Object.entries(all)) {
        if (method && key !== 'constructor')
          yield [`${name}.${key}`, value.prototype, key];
      }
    }
  }
}

@model()
class Note extends Entity {
  @property({id: true}) id: string;
  @property() count: number;
}

type Notes = DefaultCrudRepository<Note, string>;
const storage = new AsyncLocalStorage<{name: string}>();

@injectable({scope: BindingScope.REQUEST})
class Greeter {
  name = '';

  @cache()
  async greet(id: string) {
    return `${id} ${this.name}`;
  }

  @cache()
  shout(id: string) {
    return `${id} ${storage.getStore()?.name}`;
  }
}

class Routes {
  constructor(
    @inject('repositories.notes') private notes: Notes,
    @service(Greeter) private greeter: Greeter,
  ) {}

  @cache(60, {scope: 'tenant', tags: 'Note:{$request.path.id}'})
  @get('/notes/{id}')
  async find(
    @param.path.string('id') id: string,
    @inject(RestBindings.Http.REQUEST) request: Request,
  ) {
    return {name: request.get('x-user'), notes: await this.notes.find()};
  }

  @cache()
  @get('/sent/{id}')
  send(@inject(RestBindings.Http.RESPONSE) response: Response) {
    response.json(response.locals.name);
  }

  @get('/greetings/{id}')
  async greet(@param.path.string('id') id: string) {
    return [await this.greeter.greet(id), this.greeter.shout(id)];
  }

  @post('/notes/{count}')
  async count(@param.path.number('count') count: number) {
    await this.notes.replaceById('a', {count});
  }
}

function setUp(app: RestApplication): void {
  const db = new juggler.DataSource({connector: 'memory'});
  const notes = new DefaultCrudRepository(Note, db);
  app.bind('repositories.notes').to(notes);
  app.service(Greeter);
  app.middleware(async (context, next) => {
    const name = context.request.get('x-user')!;
    context.response.locals.name = name;
    (await context.get<Greeter>('services.Greeter')).name = name;
    return storage.run({name}, next);
  });
}

describe("a failure of the cache's own code", () => {
  const givenApp = useApps();
  let round = 0;

  beforeEach(() => void sinon.stub(console, 'warn'));
  afterEach(() => sinon.restore());

  /** Asks as two callers, for misses and hits, and gives the answers that are wrong. */
  async function wrongAnswers({client}: TestApp, arm = () => {}) {
    const id = ++round;
    const wrong: string[] = [];
    const ask = async (name: string, path: string, right: unknown) => {
      arm();
      const {text} = await client.get(`/${path}/${id}`).set(as(name));
      if (text !== JSON.stringify(right)) wrong.push(`${path}: ${text}`);
    };
    for (const count of [2 * id, 2 * id + 1]) {
      arm();
      const {status} = await client.post(`/notes/${count}`).set(as('ann'));
      if (status !== 204) wrong.push(`write: ${status}`);
      for (const name of ['ann', 'bob'].slice(0, 2 - (count % 2))) {
        await ask(name, 'notes', {name, notes: [{id: 'a', count}]});
        await ask(name, 'sent', name);
        await ask(name, 'greetings', [`${id} ${name}`, `${id} ${name}`]);
      }
    }
    await ask('ann', 'notes', {
      name: 'ann',
      notes: [{id: 'a', count: 2 * id + 1}],
    });
    return wrong;
  }

  for (const folder of FOLDERS) {
    it(`gives the uncached answer and a failure: ${folder}`, async () => {
      const options = {track: true, tenant: () => 'acme'};
      const started = await givenApp(Routes, {cache: options, setUp});
      const notes = await started.app.get<Notes>('repositories.notes');
      await notes.create({id: 'a', count: 0});
      expect(await wrongAnswers(started)).to.eql([]);
      const faults: string[] = [];
      let reached = 0;
      for (const [label, holder, key] of functionsIn(folder)) {
        if (BENEATH_GUARDS.test(label)) continue;
        const original = Reflect.get(holder, key);
        let [isArmed, hasThrown] = [false, false];
        Reflect.set(holder, key, function (this: unknown, ...args: unknown[]) {
          if (!isArmed) return original.apply(this, args);
          [isArmed, hasThrown] = [false, true];
          throw new Error(label);
        });
        const wrong = await wrongAnswers(
          started,
          () => (isArmed = true),
        ).finally(() => Reflect.set(holder, key, original));
        const isTold =
          started.failures.splice(0).length + started.skips.splice(0).length >
          0;
        if (hasThrown && !isTold && !UNREPORTED.test(label))
          wrong.push('no failure');
        if (wrong.length > 0) faults.push(`${label}: ${wrong[0]}`);
        reached += Number(hasThrown);
      }
      expect(faults).to.eql([]);
      expect(reached).to.be.above(0);
    });
  }
});

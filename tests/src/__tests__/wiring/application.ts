import type {Constructor, Context, Provider} from '@loopback/core';
import type {Request, RestApplication} from '@loopback/rest';
import {cache, CacheBindings, CacheComponent} from '@loopwire/cache';
import {callback, CallbackComponent} from '@loopwire/callback';
import {ModelsBindings, ModelsComponent, transactional} from '@loopwire/models';
import {CachedFetchComponent} from '@loopwire/proxy/loopback';
import {
  eventStream,
  publish,
  PubSubComponent,
  subscribe,
} from '@loopwire/pubsub';
import {LoopBack} from './loopback-copies';

export const COMPONENTS = {
  Cache: CacheComponent,
  Models: ModelsComponent,
  PubSub: PubSubComponent,
  Callback: CallbackComponent,
  CachedFetch: CachedFetchComponent,
};

export type ComponentName = keyof typeof COMPONENTS;

/** When and where a request-scoped provider of the tenant is bound. */
export const PLACES = [
  'before',
  'between',
  'after',
  'started',
  'rebound',
  'server',
  'request',
] as const;

export interface Wired {
  app: RestApplication;
  /** The topics that the application's subscriber has received. */
  topics: string[];
  /** How many requests have reached the middleware. */
  requests: number;
}

/**
 * Starts an application that uses every component and decorator.
 *
 * @param lb - The copy of LoopBack that makes the application.
 * @param extension - The copy that makes the providers of the tenant.
 */
export async function startApplication(
  order: ComponentName[],
  lb: LoopBack,
  extension = lb,
): Promise<Wired> {
  const app = new lb.RestApplication({rest: {host: '127.0.0.1', port: 0}});
  const wired: Wired = {app, topics: [], requests: 0};
  const provider = tenantProvider(extension);
  const addTenant = (context: Context, place: string): unknown =>
    context.add(
      extension.Binding.bind(`tenant.${place}`)
        .toProvider(provider)
        .inScope(extension.BindingScope.REQUEST),
    );

  addTenant(app, 'before');
  addTenant(app, 'rebound');
  addTenant(app.restServer, 'server');
  for (const [index, name] of order.entries()) {
    if (index > 0) addTenant(app, 'between');
    app.component(COMPONENTS[name]);
  }
  addTenant(app, 'after');
  app.configure(CacheBindings.COMPONENT).to({track: true});
  app.configure(ModelsBindings.COMPONENT).to({watch: ['repositories.Notes']});
  for (const place of PLACES) addTenantRoute(lb, app, place);
  addNotes(lb, wired);
  app.middleware(async (context, next) => {
    wired.requests++;
    addTenant(context, 'request');
    const [, route, place] = context.request.path.split('/');
    if (route === 'tenant') await context.get(`tenant.${place}`);
    return next();
  });

  await app.start();
  addTenant(app, 'started');
  addTenant(app, 'rebound');
  return wired;
}

function tenantProvider(lb: LoopBack): Constructor<Provider<unknown>> {
  class TenantProvider {
    constructor(@lb.inject('rest.http.request') private request: Request) {}

    value(): unknown {
      return this.request.headers['x-tenant'];
    }
  }
  return TenantProvider;
}

function addTenantRoute(
  lb: LoopBack,
  app: RestApplication,
  place: string,
): void {
  class TenantController {
    constructor(@lb.inject(`tenant.${place}`) private tenant: string) {}

    @cache(60)
    @lb.get(`/tenant/${place}`)
    read(): object {
      return {tenant: this.tenant};
    }
  }
  Object.defineProperty(TenantController, 'name', {value: `Tenant_${place}`});
  app.controller(TenantController);
}

function addNotes(lb: LoopBack, {app, topics}: Wired): void {
  @lb.model()
  class Note extends lb.Entity {
    @lb.property({id: true, generated: false})
    id: number;
  }

  class Notes extends lb.DefaultCrudRepository<Note, number> {
    constructor() {
      super(Note, db);
    }

    @transactional('db')
    async add(id: number, fails = false): Promise<void> {
      await this.create({id});
      if (fails) throw new Error('refused');
    }
  }

  class Counter {
    constructor(@lb.inject('tenant.after') private tenant: string) {}

    @cache(60, {tags: ['counter']})
    async read(): Promise<string> {
      return `${this.tenant} ${++reads}`;
    }
  }

  class NoteController {
    constructor(@lb.inject('repositories.Notes') private notes: Notes) {}

    @cache(60)
    @lb.get('/notes')
    list(): Promise<Note[]> {
      return this.notes.find();
    }

    @transactional('db')
    @cache.invalidate('counter')
    @publish('notes/{$request.path.id}/published')
    @callback('added', 'notes/{$request.path.id}/called')
    @lb.post('/notes/{id}')
    async add(
      @lb.param.path.number('id') id: number,
      @lb.param.query.boolean('fails') fails?: boolean,
    ): Promise<object> {
      await this.notes.create({id});
      if (fails) throw new lb.HttpErrors.Conflict();
      return {id};
    }

    @lb.get('/counter')
    count(@lb.inject('services.Counter') counter: Counter): Promise<string> {
      return counter.read();
    }

    @cache(60, {edge: true})
    @lb.get('/edge')
    edge(): object {
      return {};
    }

    @eventStream('notes/+/published')
    @lb.get('/events')
    events(): void {}

    @subscribe('#')
    receive(_payload: unknown, {topic}: {topic: string}): void {
      topics.push(topic);
    }
  }

  let reads = 0;
  const db = new lb.juggler.DataSource({name: 'db', connector: 'memory'});
  app.bind('datasources.db').to(db);
  app.bind('repositories.Notes').toClass(Notes);
  app.bind('repositories.Unwatched').toDynamicValue(() => new Notes());
  app.restServer.bind('made.inServer').toDynamicValue(async () => new Notes());
  app.service(Counter);
  app.controller(NoteController);
}

import {Application, BindingKey, BindingScope, Context} from '@loopback/core';
import {RestApplication, RestBindings, ValidationOptions} from '@loopback/rest';
import {
  invalidOption,
  is,
  OptionsOf,
  readOptions,
  Rule,
  within,
} from '@loopwire/core/internal';
import {isInstanceOf} from '@loopwire/core/loopback';
import {asyncApiRule} from './asyncapi/route';
import {RepositoryLog} from './log/repository-log';
import {EventLogRepositoryLike} from './log/types';
import {Ajv} from './schemas/types';
import {PubSubServiceOptions} from './service';
import {DEFAULTS, SERVICE_RULES} from './service/options';
import {boundConfig, optionsFromConfig} from './strategy/config';
import {usesDefaultStrategy} from './strategy/pubsub-strategy.provider';
import {PubSubComponentOptions} from './types';

const OWNER = 'PubSubComponent';
const DEFAULT_RETENTION = 24 * 60 * 60 * 1000;

const repositoryRule = is.object<EventLogRepositoryLike>(
  'find',
  'create',
  'createAll',
  'deleteAll',
);

/** Reads a repository, its class or its key, as a repository or a binding key. */
const sourceRule: Rule<EventLogRepositoryLike | string> = (value, name) => {
  if (typeof value === 'function') return `repositories.${value.name}`;
  if (isInstanceOf(value, BindingKey)) return String(value);
  return (typeof value === 'string' ? is.name : repositoryRule)(value, name);
};

const logShape = is.shape({repository: sourceRule, retention: is.duration});

function logRule(
  value: unknown,
  name: string,
): Required<ReturnType<typeof logShape>> {
  const isOptions =
    value?.constructor === Object && !('find' in (value as object));
  const {repository, retention = DEFAULT_RETENTION} = isOptions
    ? logShape(value, name)
    : {repository: sourceRule(value, name)};
  if (repository) return {repository, retention};
  throw invalidOption(`${name}.repository`, 'is missing');
}

const RULES = {
  ...SERVICE_RULES,
  log: logRule,
  maxEventStreams: is.integer(),
  asyncApi: asyncApiRule,
};

/** Checks the component's options. Durations are in milliseconds. */
export function readSettings(
  options: unknown,
): OptionsOf<typeof RULES> & typeof DEFAULTS {
  return {...DEFAULTS, ...readOptions(OWNER, options, RULES)};
}

export function serviceOptionsOf(
  given: PubSubComponentOptions | undefined,
  app: Application,
): PubSubServiceOptions {
  const read = readSettings(given);
  const {log, timeout, authorize} = read;
  const options = {...given, log: undefined};
  delete options.maxEventStreams;
  delete options.asyncApi;
  const hasEngine = read.url ?? read.engine ?? read.client ?? read.eventEmitter;
  const readsConfig = !hasEngine && usesDefaultStrategy(app);
  const repository = (): Promise<EventLogRepositoryLike> =>
    resolveRepository(app, log!.repository);
  return {
    ...options,
    ...(readsConfig && optionsFromConfig(boundConfig(app))),
    createAjv: () => applicationAjv(app),
    authorize:
      authorize &&
      ((action, topic, context) => authorize(action, topic, context ?? app)),
    log: log && new RepositoryLog(repository, log.retention, timeout),
  };
}

export async function resolveRepository(
  app: Application,
  source: EventLogRepositoryLike | string,
): Promise<EventLogRepositoryLike> {
  if (typeof source !== 'string') return source;
  const found: unknown = await app.get(source, {optional: true});
  return within(OWNER, () => {
    if (found) return repositoryRule(found, 'log');
    throw invalidOption('log', `names "${source}", which is not bound`);
  });
}

/** Creates Ajv with the options, formats and keywords that request bodies get. */
function applicationAjv(app: Application): Ajv {
  const {AJV_FACTORY, REQUEST_BODY_PARSER_OPTIONS, SERVER} = RestBindings;
  const server = app.getSync(SERVER, {optional: true});
  const context = new Context(server ?? app);
  try {
    // LoopBack's own binding is a singleton, which would miss later formats if
    // it were resolved now.
    const owner = app.isBound(AJV_FACTORY) ? app : new RestApplication();
    const provider = owner.getBinding(AJV_FACTORY).providerConstructor;
    if (provider) {
      context
        .bind<unknown>(AJV_FACTORY)
        .toProvider(provider)
        .inScope(BindingScope.TRANSIENT);
    }
    const options: ValidationOptions =
      context.getSync(REQUEST_BODY_PARSER_OPTIONS, {optional: true})
        ?.validation ?? {};
    const factory: ValidationOptions['ajvFactory'] =
      options.ajvFactory ?? context.getSync(AJV_FACTORY);
    return factory(options) as unknown as Ajv;
  } finally {
    context.close();
  }
}

// Connects the application's `@transactional` methods to their datasources.
import {
  Application,
  Binding,
  BindingType,
  Context,
  ResolutionError,
} from '@loopback/core';
import {DataSource, hasConnector, isSequelizeBacked} from '@loopwire/core/data';
import {invalidOption, show, within} from '@loopwire/core/internal';
import {
  findDecoratedMethods,
  followRequests,
  injectionsOf,
  isInstanceOf,
  listenToResolutions,
  observeSequence,
  ResolutionObserver,
} from '@loopwire/core/loopback';
import {ModelsService} from './service/models.service';
import {
  adopt,
  isTransactionalUsed,
  needsContext,
  TRANSACTIONAL_KEY,
} from './transactions/declarations';
import {keepRequestsApart} from './transactions/scope';
import {makeTransactionsOutermost} from './transactions/transactional.decorator';

// A re-export compiles to a getter, and these are read in each resolution.
const {CLASS, CONSTANT} = BindingType;

export function prepareTransactionalMethods(app: Application): void {
  // What a provider or a factory makes is known only when it is resolved.
  const instanceObserver: ResolutionObserver = {
    resolved(value, binding, context) {
      if (!needsContext(value)) return;
      prepareInstance(value, context.getResolutionContext(binding)!);
    },
  };
  let isFollowed = false;
  listenToResolutions(app, ({source, key}, context) => {
    if (!isTransactionalUsed()) return undefined;
    if (!isFollowed) {
      isFollowed = true;
      keepRequestsApart();
      followRequests(app);
      listenToResolutions(app, observeSequence);
    }
    if (source?.type === CLASS) prepareClass(source.value.prototype);
    else if (source?.type !== CONSTANT) return instanceObserver;
    else if (needsContext(source.value)) {
      prepareInstance(source.value, context.getOwnerContext(key) ?? app);
    }
    return undefined;
  });

  // The user may call a bound instance directly, and never resolve it.
  const prepareConstant = (binding: Readonly<Binding>): void => {
    const {source} = binding;
    // `bind(key)` comes before its `to(value)`.
    if (!source) binding.once('changed', () => prepareConstant(binding));
    else if (needsContext(source.value)) prepareInstance(source.value, app);
  };
  app.find().forEach(prepareConstant);
  app.on('bind', ({binding}) => prepareConstant(binding));
}

const preparedClasses = new WeakSet<object>();

function prepareClass(prototype: object): void {
  if (!prototype || preparedClasses.has(prototype)) return;
  preparedClasses.add(prototype);
  makeTransactionsOutermost(prototype);
}

function prepareInstance(instance: object, context: Context): void {
  prepareClass(Object.getPrototypeOf(instance));
  adopt(instance, context);
}

/** Hands the service the datasources that it may have to use, which it may refuse. */
export async function enlistDataSources(
  app: Application,
  service: ModelsService,
  listed: string[],
): Promise<void> {
  const enlist = (option: string, key: string, found: DataSource | false) => {
    if (found && hasConnector(found)) return service.enlist(found).database;
    let problem = found ? 'is not a datasource' : 'is not bound';
    if (isSequelizeBacked(found))
      problem =
        'is on Sequelize, where @transactional and "outbox" do not work';
    throw invalidOption(option, `names ${show(key)}, which ${problem}`);
  };
  // Requests choose among those in the `dataSources` option, and their outbox
  // rows must be relayed without waiting for such a request.
  for (const pattern of listed) {
    const bound = app.find(pattern).map(({key}) => key);
    for (const key of pattern.includes('*') ? bound : [pattern]) {
      const found = app.isBound(key) && (await app.get<DataSource>(key));
      within('ModelsComponent', () => enlist('dataSources', key, found));
    }
  }
  const methods = findDecoratedMethods(app, TRANSACTIONAL_KEY);
  for (const {label, metadata, target} of methods) {
    makeTransactionsOutermost(target.prototype);
    const {key} = metadata;
    // Middleware may bind the key later. If no class injects it, it is a typo.
    if (!app.isBound(key) && isInjected(app, key)) continue;
    const found =
      app.isBound(key) &&
      (await app.get<DataSource>(key).catch(ignoreUnresolved));
    if (found === undefined) continue;
    const owner = `@transactional on ${label}`;
    const database = within(owner, () => enlist('dataSource', key, found));
    await database.checkTransactions?.(metadata.isolationLevel).catch(error =>
      within(owner, () => {
        throw error;
      }),
    );
  }
}

function isInjected(app: Application, key: string): boolean {
  return app.find().some(({valueConstructor, providerConstructor}) => {
    const type = valueConstructor ?? providerConstructor;
    const injections = type ? injectionsOf(type) : [];
    return injections.some(each => String(each.bindingSelector) === key);
  });
}

/** A datasource that depends on the request is enlisted at its first use. */
function ignoreUnresolved(error: unknown): undefined {
  if (isInstanceOf(error, ResolutionError)) return undefined;
  throw error;
}

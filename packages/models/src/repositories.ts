import {
  Application,
  Binding,
  Context,
  MetadataAccessor,
  ResolutionError,
  transformValueOrPromise,
} from '@loopback/core';
import {
  invalidOption,
  is,
  readOptions,
  Rule,
  show,
  within,
} from '@loopwire/core/internal';
import {
  componentKeys,
  ComponentName,
  findDecoratedMethods,
  findServers,
  isInstanceOf,
  listenToResolutions,
  ResolutionObserver,
} from '@loopwire/core/loopback';
import {keys} from './keys';
import {asRepository, tagNamesOf} from './schema/shape';
import {ModelsService} from './service/models.service';
import {SHARED_RULES} from './service/options';
import {dataSourceKey} from './transactions/declarations';
import {RepositoryLike} from './types';

const OWNER = 'ModelsComponent';
const NAMESPACE = 'repositories.';
// `SecurityBindings.USER`, without a dependency on @loopback/security.
const USER = 'security.user';

const bindingKey: Rule<string> = (value, name) =>
  typeof value === 'function'
    ? NAMESPACE + value.name
    : is.bindingKey(value, name);

const RULES = {
  watch: is.commaList(bindingKey),
  expose: is.record(is.list(is.text)),
  dataSources: is.list(dataSourceKey),
  ...SHARED_RULES,
};

/** Finds the repositories that the options name, and hands them to the service. */
export class ConfiguredRepositories {
  /** The binding keys and patterns in the `dataSources` option. */
  dataSources: string[] = [];
  /** The binding keys in the `watch` option, once the options have been read. */
  private watched?: Set<string>;
  private exposed: Record<string, string[]> = {};
  private readonly warned = new Set<string>();

  constructor(private readonly app: Application) {}

  createService(options: object | undefined): ModelsService {
    const own = readOptions(OWNER, options, RULES);
    this.watched = new Set(own.watch);
    this.exposed = own.expose ?? {};
    this.dataSources = own.dataSources ?? [];
    const shared = Object.entries(options ?? {}).filter(
      ([name]) => name in SHARED_RULES,
    );
    return new ModelsService({
      ...Object.fromEntries(shared),
      pubsub: this.serviceOf('PubSub'),
      cache: this.serviceOf('Cache'),
      callback: this.serviceOf('Callback'),
    });
  }

  async watch(service: ModelsService): Promise<void> {
    const names: string[] = [];
    for (const key of this.watched ?? []) {
      const repository = await this.resolve('watch', key).catch(error => {
        // A repository that injects part of the request is watched at its first use.
        const later = isRepository(this.app.getBinding(key, {optional: true}));
        if (!later || !isInstanceOf(error, ResolutionError)) throw error;
      });
      if (!repository) continue;
      within(`${OWNER}: ${key}`, () => service.watch(repository));
      names.push(...tagNamesOf(asRepository(repository)));
    }
    for (const warning of await findMisspeltTags(this.app, names)) {
      if (this.warned.has(warning)) continue;
      this.warned.add(warning);
      process.emitWarning(warning, {code: 'LOOPWIRE_MODELS_MISSPELT_TAG'});
    }
  }

  async expose(service: ModelsService): Promise<void> {
    for (const [name, methods] of Object.entries(this.exposed)) {
      const key = name.trim();
      const repository = await this.resolve('expose', key);
      within(`${OWNER}: ${key}`, () =>
        service.expose(repository, methods, user => this.resolveFor(key, user)),
      );
    }
  }

  /**
   * A script may write without ever starting the application, so a repository
   * is also watched from the moment that it is first resolved.
   */
  watchOnResolution(): void {
    const {app} = this;
    const configuration = `${keys.COMPONENT.key}:$config`;
    const observer: ResolutionObserver = {
      resolved: (value, binding) => {
        const {key} = binding;
        const repository = value as RepositoryLike;
        // The option names the application's binding, not a request's stand-in.
        if (!value || app.getBinding(key, {optional: true}) !== binding) return;
        // Making the service before it is configured would fix its options.
        if (!app.isBound(configuration)) return;
        const made = app.getValueOrPromise<ModelsService>(keys.SERVICE);
        return transformValueOrPromise(made, service => {
          if (!this.watched?.has(key)) return;
          within(`${OWNER}: ${key}`, () => service!.watch(repository));
        });
      },
    };
    listenToResolutions(app, binding =>
      this.watched?.has(binding.key) !== false && isRepository(binding)
        ? observer
        : undefined,
    );
  }

  private async resolve(option: string, key: string): Promise<RepositoryLike> {
    if (this.app.isBound(key)) return this.resolveFor(key, {});
    const bound = this.app.find(isRepository).map(binding => binding.key);
    const hint = bound.length
      ? `the repositories are ${bound.join(', ')}`
      : 'no repository is';
    const problem = `names ${show(key)}, which is not bound; ${hint}`;
    return within(OWNER, () => {
      throw invalidOption(option, problem);
    });
  }

  /** Resolves a repository as it would be for a request from `user`. */
  private resolveFor(key: string, user: unknown): Promise<RepositoryLike> {
    const context = new Context(this.app, 'remote-call');
    context.bind(USER).toDynamicValue(() => user);
    return context.get<RepositoryLike>(key);
  }

  /** Gives a getter that resolves once for each binding, so that a write need not. */
  private serviceOf<T>(component: ComponentName): () => T {
    const {key} = componentKeys(component).SERVICE;
    let binding: unknown;
    let service: T;
    return () => {
      const current = this.app.getBinding(key, {optional: true});
      if (current !== binding) {
        service = this.app.getValueOrPromise(key, {optional: true}) as T;
        binding = current;
      }
      return service;
    };
  }
}

function isRepository(binding?: Readonly<Binding>): boolean {
  if (!binding) return false;
  return binding.key.startsWith(NAMESPACE) || 'repository' in binding.tagMap;
}

interface Tagged {
  tags?: unknown;
  options?: Tagged;
}

// The cache's decorators are found by key, as that package may not be installed.
const KEYS = ['loopwire:cache', 'loopwire:cache:invalidate'].map(key =>
  MetadataAccessor.create<Tagged | Tagged[], MethodDecorator>(key),
);

/** Returns a warning for each tag with a watched model's name in the wrong case. */
async function findMisspeltTags(
  app: Application,
  names: string[],
): Promise<string[]> {
  if (names.length === 0) return [];
  const warnings = new Set<string>();
  // A server's context may hold controllers of its own.
  const servers = await findServers(app, Context);
  for (const context of [app, ...servers.values()]) {
    const methods = KEYS.flatMap(key => findDecoratedMethods(context, key));
    for (const {label, metadata} of methods) {
      for (const tag of tagsIn(metadata)) {
        const [given] = tag.split(':', 1);
        const meant = names.find(
          name => name.toLowerCase() === given.toLowerCase(),
        );
        if (!meant || names.includes(given)) continue;
        warnings.add(
          `${label} has the cache tag "${tag}", but writes to the watched model invalidate "${meant}${tag.slice(given.length)}". Tags are compared exactly.`,
        );
      }
    }
  }
  return [...warnings];
}

function tagsIn(metadata: Tagged | Tagged[]): string[] {
  return [metadata]
    .flat()
    .flatMap(each => each.tags ?? each.options?.tags)
    .filter((tag): tag is string => typeof tag === 'string');
}

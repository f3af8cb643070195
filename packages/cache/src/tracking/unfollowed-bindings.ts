import {Application, Binding} from '@loopback/core';
import {dataSourceOf, isDataClass} from '@loopwire/core/data';
import {isPlainObject} from '@loopwire/core/internal';
import {cachedValueOf, injectionsOf} from '@loopwire/core/loopback';
import {TrackedSource} from './tracked-source';

export const DATA_BINDINGS = /^(?:datasources|repositories)\./;
/** `lb4` binds a datasource's settings under a key that looks like a datasource's. */
const SETTINGS_KEY = /^datasources\.config\.|:\$config$/;

const MAX_SETTINGS_DEPTH = 5;

/**
 * Tells the user of each bound datasource or repository whose calls `track` cannot
 * see, such as one on Prisma or on a driver's own pool. The start names all that it
 * knows in one warning. What a provider makes is known only when it is first used.
 */
export class UnfollowedBindings {
  private readonly found = new Set<string>();
  /** A repository is resolved for each request, and need be judged only once. */
  private readonly judged = new WeakSet<object>();
  private readonly warned = new Set<string>();
  private hasStarted = false;

  constructor(private readonly app: Application) {}

  /** Takes a binding's value that neither is nor has a known datasource. */
  noteValue(key: string, value: unknown): void {
    const binding = this.app.getBinding(key, {optional: true});
    if (Object(value) !== value || this.found.has(key)) return;
    if (binding && this.judged.has(binding)) return;
    if (binding) this.judged.add(binding);
    const type = binding?.valueConstructor;
    if (
      SETTINGS_KEY.test(key) ||
      isSettings(value) ||
      (type && usesDataBinding(type))
    )
      return;
    // A repository of the user's own may do its work through a datasource or another repository.
    const fields = Object.values(Object.getOwnPropertyDescriptors(value));
    if (fields.some(field => dataSourceOf(field.value))) return;
    this.found.add(key);
    if (this.hasStarted) this.warnOf([key]);
  }

  /** It judges a class without making an instance, which might connect. */
  warn(bindings: Readonly<Binding>[], sources: TrackedSource[]): void {
    this.hasStarted = true;
    const classes = bindings.filter(binding => {
      const type = binding.valueConstructor;
      // An instance that exists has been judged by itself.
      if (!type || cachedValueOf(binding, this.app)) return false;
      return !isDataClass(type) && !usesDataBinding(type);
    });
    const partly = sources.flatMap(({label, database: {blindSpot}}) =>
      blindSpot ? `the datasource ${label} in full (${blindSpot})` : [],
    );
    this.warnOf([...this.found, ...classes.map(({key}) => key), ...partly]);
  }

  private warnOf(names: string[]): void {
    const fresh = [...new Set(names)].filter(name => !this.warned.has(name));
    if (fresh.length === 0) return;
    fresh.forEach(name => this.warned.add(name));
    console.warn(
      `loopwire:cache "track" cannot follow ${fresh.join(', ')}. If that has a database client of its own, what is read through it stays cached after a write: give those methods tags, and use @cache.invalidate. See "Databases" in the README of @loopwire/cache.`,
    );
  }
}

/** Whether a class is injected with a datasource or a repository. That binding is judged in its place. */
function usesDataBinding(type: Function): boolean {
  return injectionsOf(type).some(
    ({bindingSelector, metadata}) =>
      metadata.decorator === '@repository' ||
      (DATA_BINDINGS.test(String(bindingSelector)) &&
        !SETTINGS_KEY.test(String(bindingSelector))),
  );
}

/** Whether a value is only data, and so can make no query. */
function isSettings(value: unknown, depth = 0): boolean {
  if (Object(value) !== value) return true;
  const isData = isPlainObject(value) || Array.isArray(value);
  return (
    isData &&
    depth < MAX_SETTINGS_DEPTH &&
    Object.values(value).every(each => isSettings(each, depth + 1))
  );
}

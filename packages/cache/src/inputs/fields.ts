// An instance that is made for a request follows from what its constructor read, until
// other code changes it, as `service.signIn(token)` does. This file finds such changes.
import {Binding, BindingScope, BindingType, Context} from '@loopback/core';
import {isDataSource} from '@loopwire/core/data';
import {watchProperty} from '@loopwire/core/http';
import {areSame} from '@loopwire/core/internal';
import {injectionsOf, isContext, memoize} from '@loopwire/core/loopback';
import {types} from 'node:util';
import {markModuleAsShared} from '../platform/classes';
import {Key} from '../service/values/contents';
import {Budget} from './budget';
import {isRequestScoped} from './contexts';
import {isMessage} from './describe-data';
import {isHeldByOthers, mayHavePerRequestMethods} from './identity';
import {FieldPath} from './names';
import {changedKeys, ObjectState, stateOf} from './object-state';
import {isUnobserved, unobserved} from './request-reads';

/** Each request pays for its snapshots. What lies past these limits counts as unseen. */
const MAX_VALUES = 2000;
const MAX_DEPTH = 32;

/** The binding that gave each object while an instance was made. */
export type Sources = ReadonlyMap<unknown, Readonly<Binding>>;

interface Nested extends FieldPath {
  /** The map, set or list that it lies in, which stands for it. */
  collection?: Change;
}

/** A field, and what is there now: `undefined` if it was removed. */
export interface Change extends FieldPath {
  value: unknown;
}

/** One run of one of the instance's cached methods. */
interface MethodRun {
  method: string;
  isCurrent(): boolean;
}

/** All that a new instance holds, to tell later what has been changed or may have been. */
export class FieldSnapshot {
  /** Whether any field is watched for reads. */
  isWatching = false;
  private readonly states: [holder: Change & Nested, before: ObjectState][] =
    [];
  /** Whether each object that was met has an unseen part that is not watched. */
  private readonly met = new Map<object, boolean>();
  private readonly budget = new Budget(MAX_VALUES);
  /** The fields with an unseen part that were read, and by which cached methods. */
  private readers?: Map<FieldPath, Set<string | undefined>>;
  private runs?: Set<MethodRun>;

  constructor(
    private readonly instance: object,
    private readonly context: Context,
    private readonly sources?: Sources,
  ) {
    unobserved(() => this.add(instance, {path: [], bindings: []}));
  }

  /** What has been set since the snapshot, outermost first. */
  changes(): Change[] {
    const changes: Change[] = [];
    const add = (change: Change): void => {
      const isWithin = ({path}: Change): boolean =>
        path.every((key, at) => key === change.path[at]);
      if (!changes.some(isWithin)) changes.push(change);
    };
    for (const [holder, before] of this.states) {
      const now = unobserved(() => this.stateOf(holder.value as object));
      const keys = changedKeys(before, now);
      const hasOtherItems =
        !!before.items && !areSame(before.items, now.items!);
      if (hasOtherItems || before.prototype !== now.prototype) {
        add(holder.collection ?? holder);
      }
      for (const key of keys.slice(0, MAX_VALUES)) {
        const path = [...holder.path, key];
        add(holder.collection ?? {...holder, path, value: now.fields.get(key)});
      }
    }
    return changes;
  }

  /**
   * Lists the unreadable fields that code has accessed, and so may have changed. The
   * method's own earlier accesses are left out, because a hit skips those too.
   */
  usedPlaces(method?: string): FieldPath[] {
    if (!this.readers) return [];
    const exempt = this.currentMethod() ? undefined : method;
    return [...this.readers]
      .filter(([, all]) => !exempt || all.size > 1 || !all.has(exempt))
      .map(([place]) => place);
  }

  /** Notes a run of a cached method, until the function that it gives is called. */
  addRun(run: MethodRun): () => void {
    (this.runs ??= new Set()).add(run);
    return () => void this.runs!.delete(run);
  }

  private currentMethod(): string | undefined {
    return [...(this.runs ?? [])].findLast(run => run.isCurrent())?.method;
  }

  private noteUse(place: FieldPath): void {
    const readers = (this.readers ??= new Map());
    readers.set(
      place,
      (readers.get(place) ?? new Set()).add(this.currentMethod()),
    );
  }

  /** Copies an object and all in it. Gives `true` if part can be neither read nor watched. */
  private add(value: object, place: Nested): boolean {
    const isRoot = value === this.instance;
    let state: ObjectState;
    try {
      this.budget.spend(value);
      state = this.stateOf(value);
      state.fields.forEach(field => this.budget.spend(field));
    } catch {
      if (isRoot) this.noteUse(place);
      return true;
    }
    const {path, bindings, collection} = place;
    const holder = {path, bindings, collection, value};
    this.states.push([holder, state]);
    this.met.set(value, false);
    let hasUnseen = state.hasUnseen;
    if (this.isBuiltByLoopBack(value)) markModuleAsShared(value);
    else hasUnseen ||= mayHavePerRequestMethods(value, this.context);
    if (isRoot && hasUnseen) this.noteUse(place);
    const inList = {path, bindings, collection: collection ?? holder};
    for (const item of state.items ?? []) {
      if (this.follow(item, inList)) hasUnseen = true;
    }
    for (const [key, field] of state.fields) {
      if (Object(field) !== field || isStockPart(value, key, field)) continue;
      const source = this.sources?.get(field)?.key;
      const inField: Nested = {
        path: [...path, key],
        bindings: source ? [...bindings, source] : bindings,
        collection,
      };
      if (!this.follow(field, inField)) continue;
      if (this.watch(value, key, inField)) continue;
      if (isRoot) this.noteUse(inField);
      hasUnseen = true;
    }
    this.met.set(value, hasUnseen);
    return hasUnseen;
  }

  private follow(value: unknown, place: Nested): boolean {
    if (Object(value) !== value) return false;
    const object = value as object;
    const known = this.met.get(object);
    if (known !== undefined) return known;
    if (isFollowedElsewhere(object, this.sources?.get(object))) return false;
    // Look-ups in the instance's own context are watched, and those in a child are not.
    const holdsBindings = !types.isProxy(object) && isContext(object);
    if (holdsBindings && object.isVisibleTo(this.context)) return false;
    if (!this.isBuiltByLoopBack(object) && isHeldByOthers(object, this.context))
      return false;
    const isBeyondReach =
      types.isProxy(object) || holdsBindings || place.path.length > MAX_DEPTH;
    return isBeyondReach || this.add(object, place);
  }

  /** Notes each read of a field. Only an instance that LoopBack made may be changed so. */
  private watch(holder: object, key: Key, place: FieldPath): boolean {
    if (!this.isBuiltByLoopBack(holder) || !Object.hasOwn(holder, key))
      return false;
    const onRead = (value: unknown): unknown => {
      if (!isUnobserved()) this.noteUse(place);
      return value;
    };
    this.isWatching = true;
    return watchProperty(holder, key, onRead, true);
  }

  private isBuiltByLoopBack(value: object): boolean {
    return (
      value === this.instance ||
      this.sources?.get(value)?.type === BindingType.CLASS
    );
  }

  private stateOf(value: object): ObjectState {
    return stateOf(value, this.isBuiltByLoopBack(value));
  }
}

/** Whether an object is shared, or is an input of its own, so that no holder need copy it. */
function isFollowedElsewhere(
  value: object,
  source?: Readonly<Binding>,
): boolean {
  if (source?.type === BindingType.CONSTANT) return true;
  if (source && source.scope !== BindingScope.TRANSIENT) {
    return !isRequestScoped(source) || source.type === BindingType.CLASS;
  }
  return !types.isProxy(value) && (isMessage(value) || isDataSource(value));
}

/** Whether a field holds one of the closures that LoopBack makes, which keep no state. */
function isStockPart(holder: object, key: Key, value: unknown): boolean {
  if (key === 'inclusionResolvers') return 'entityClass' in holder;
  if (typeof value !== 'function') return false;
  if ('inclusionResolver' in value) return 'entityClass' in holder;
  return (
    /^[gs]etter$/.test(value.name) &&
    injectsAccessors(holder.constructor ?? Object)
  );
}

const injectsAccessors = memoize((type: Function) =>
  injectionsOf(type).some(({metadata}) =>
    /\.[gs]etter$/.test(metadata.decorator ?? ''),
  ),
);

/** Repeats the changes on another instance, which a background refresh has made. */
export function applyFieldChanges(instance: object, changes: Change[]): void {
  for (const {path, value} of changes) {
    const holder = path
      .slice(0, -1)
      .reduce<object>((each, field) => Reflect.get(each, field), instance);
    if (value === undefined) Reflect.deleteProperty(holder, path.at(-1)!);
    else Reflect.set(holder, path.at(-1)!, value);
  }
}

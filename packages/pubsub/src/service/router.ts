import {ErrorCodes, LoopwireError} from '@loopwire/core';
import {within} from '@loopwire/core/internal';
import {
  createEngine,
  EngineSettings,
  inheritedSettings,
} from '../engines/registry';
import type {Capabilities, Engine} from '../engines/types';
import {Filter, parseFilter} from '../topics/filter';
import type {Settings} from './options';

export const DEAD_LETTER = 'dead-letter';

/** The engine that a route leads to. */
export interface RouteTarget {
  engine: Engine;
  namespace: string;
  settings: EngineSettings;
}

/** Says which target carries a topic. The first route that matches wins. */
export class Router<T> {
  readonly targets: T[];

  constructor(
    private readonly routes: Array<[Filter, T]>,
    private readonly fallback: T,
  ) {
    this.targets = [...new Set([fallback, ...routes.map(route => route[1])])];
  }

  forTopic(topic: string): T {
    for (const route of this.routes) {
      if (route[0].matches(topic)) return route[1];
    }
    return this.fallback;
  }

  /** Returns the targets that may carry a topic of this filter. */
  forFilter(filter: Filter): T[] {
    const found = new Set<T>();
    for (const [route, target] of this.routes) {
      if (route.overlaps(filter)) found.add(target);
      if (route.covers(filter)) return [...found];
    }
    return [...found.add(this.fallback)];
  }

  map<U>(make: (target: T) => U): Router<U> {
    const created = new Map(this.targets.map(target => [target, make(target)]));
    return new Router(
      this.routes.map(([filter, target]) => [filter, created.get(target)!]),
      created.get(this.fallback)!,
    );
  }
}

export function createRouter(settings: Settings): Router<RouteTarget> {
  const inherited = inheritedSettings(settings);
  const created = new Map<unknown, RouteTarget>();
  const targetOf = (own: EngineSettings, path: string): RouteTarget => {
    // Routes that name the same URL or engine, and nothing else, share a target.
    const key =
      Object.keys(own).length === 1 ? (own.url ?? own.engine ?? own) : own;
    const all = {...inherited, ...own};
    const target = created.get(key) ?? {
      engine: within('PubSub', () => createEngine(all, path)),
      namespace: own.namespace ?? settings.namespace,
      settings: all,
    };
    created.set(key, target);
    return target;
  };
  const routes = Object.entries(settings.routes ?? {}).map(
    ([text, own]): [Filter, RouteTarget] => [
      within('PubSub: option "routes"', () => parseFilter(text)),
      targetOf(own, `routes.${text}.`),
    ],
  );
  // Unless a route says otherwise, a dead letter stays on its topic's engine.
  const deadLetters = routes.map(
    ([{levels}, target]): [Filter, RouteTarget] => [
      new Filter('', [DEAD_LETTER, ...levels]),
      target,
    ],
  );
  return new Router([...routes, ...deadLetters], targetOf(settings, ''));
}

/** `use` names what needs it. By default, that is the option of the same name. */
export function requireCapability(
  engine: Engine,
  capability: keyof Capabilities,
  use = `"${capability}"`,
): void {
  if (engine.capabilities[capability]) return;
  throw new LoopwireError(
    ErrorCodes.UNSUPPORTED,
    `${use} needs the capability "${capability}", which the ${engine.name} engine lacks`,
  );
}

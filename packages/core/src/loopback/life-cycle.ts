import {
  Application,
  asLifeCycleObserver,
  CoreTags,
  LifeCycleObserver,
} from '@loopback/core';

const GROUP = CoreTags.LIFE_CYCLE_OBSERVER_GROUP;

// The order of starting: each stage may use those before it. `consumers` are
// the subscribers and workers that take work from a broker.
const STAGES = [
  'Cache',
  'CachedFetch',
  'PubSub',
  'Callback',
  'Models',
  'consumers',
] as const;

export type Stage = (typeof STAGES)[number];

/**
 * Adds an observer that starts and stops with a stage. LoopBack starts groups in
 * alphabetical order, so these fall between `datasource` and `server`.
 */
export function observeLifeCycle(
  app: Application,
  stage: Stage,
  name: string,
  observer: LifeCycleObserver,
): void {
  const group = `loopwire-${STAGES.indexOf(stage)}-${stage.toLowerCase()}`;
  app
    .bind<LifeCycleObserver>(`lifeCycleObservers.loopwire.${name}`)
    .to(observer)
    .apply(asLifeCycleObserver)
    .tag({[GROUP]: group});
}

/**
 * LoopBack means servers to start last, but sorts by a tag that it never gives
 * them. Without the tag, requests would arrive before our services have
 * started, and after they have stopped.
 */
export function startServersLast(app: Application): void {
  // Every server is bound by then, and the registry has not yet fixed its order.
  app.once('initializing', () => {
    for (const server of app.findByTag(CoreTags.SERVER)) {
      if (!server.tagMap[GROUP]) server.tag({[GROUP]: CoreTags.SERVER});
    }
  });
}

import {
  Application,
  asLifeCycleObserver,
  CoreTags,
  LifeCycleObserver,
} from '@loopback/core';

// Each stage may use those before it. `consumers` take work from a broker.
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
 * Groups start in alphabetical order and stop in reverse, so these names fall
 * between `datasource` and `server`.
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
    .tag({[CoreTags.LIFE_CYCLE_OBSERVER_GROUP]: group});
}

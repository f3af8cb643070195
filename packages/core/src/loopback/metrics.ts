import {Application} from '@loopback/core';
import {createRequire} from 'node:module';
import type * as PromClient from 'prom-client';
import {Service} from '../service/types';

const METRICS_COMPONENT = 'components.MetricsComponent';
const BUCKETS = [0.001, 0.005, 0.025, 0.1, 0.25, 1, 2.5, 10];

/**
 * Where the application has @loopback/metrics, adds a service's `stats()` and
 * `timing` events to it. Gives the function that takes them out again.
 */
export function exportMetrics(
  app: Application,
  component: string,
  service: Service,
): (() => void) | undefined {
  if (!app.isBound(METRICS_COMPONENT)) return undefined;
  const {Counter, Gauge, Histogram, register} = promClient();
  const prefix = `loopwire_${component.toLowerCase()}`;
  const own = new Map<string, PromClient.Metric<string>>();
  const add = <M extends PromClient.Metric<string>>(
    suffix: string,
    create: (name: string) => M,
  ): M => {
    const name = `${prefix}_${suffix}`;
    // All applications in a process share the registry, so the latest one wins.
    register.removeSingleMetric(name);
    const metric = create(name);
    own.set(name, metric);
    return metric;
  };

  const stats = (): Record<string, number> =>
    service.stats() as Record<string, number>;
  const {gauges = []} = service.constructor as {gauges?: readonly string[]};
  for (const [stat, value] of Object.entries(stats())) {
    if (typeof value !== 'number') continue;
    const help = `"${stat}" in the stats() of the ${component} service`;
    const suffix = stat.replace(/[A-Z]/g, letter => `_${letter.toLowerCase()}`);
    const collect = function (this: PromClient.Counter<string>): void {
      this.reset();
      this.inc(stats()[stat]);
    };
    if (gauges.includes(stat)) {
      add(suffix, name => new Gauge({name, help, collect}));
    } else {
      add(`${suffix}_total`, name => new Counter({name, help, collect}));
    }
  }
  add(
    'up',
    name =>
      new Gauge({
        name,
        help: `1 while the ${component} service is neither degraded nor down`,
        collect() {
          this.set(Number(service.health().status === 'up'));
        },
      }),
  );
  const durations = add(
    'duration_seconds',
    name =>
      new Histogram({
        name,
        help: `How long the operations of the ${component} service take`,
        labelNames: ['operation'],
        buckets: BUCKETS,
      }),
  );
  const observe = (operation: string, seconds: number): void =>
    durations.observe({operation}, seconds);
  service.on('timing', observe);

  return () => {
    service.off('timing', observe);
    for (const [name, metric] of own) {
      if (register.getSingleMetric(name) === metric) {
        register.removeSingleMetric(name);
      }
    }
  };
}

// Each copy of prom-client has its own registry: take the one that `/metrics` serves.
function promClient(): typeof PromClient {
  return createRequire(require.resolve('@loopback/metrics'))('prom-client');
}

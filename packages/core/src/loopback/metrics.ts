import {Application} from '@loopback/core';
import {createRequire} from 'node:module';
import type * as PromClient from 'prom-client';
import {withTimeout} from '../async/deadline';
import {LabelledGauges} from '../service/labelled-gauges';
import {Service} from '../service/types';

const METRICS_COMPONENT = 'components.MetricsComponent';
const BUCKETS = [0.001, 0.005, 0.025, 0.1, 0.25, 1, 2.5, 10];
/** A scrape waits this long for a server, and then goes without its gauges. */
const READ_TIMEOUT_MS = 2000;

/** What a service's class says about its metrics. */
interface MetricsOfService {
  /** The names in `stats()` that are sizes and not totals. */
  gauges?: readonly string[];
  labelledGauges?: LabelledGauges<Service>;
}

function snakeCase(name: string): string {
  return name.replace(/[A-Z]/g, letter => `_${letter.toLowerCase()}`);
}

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
  const {gauges = [], labelledGauges} = service.constructor as MetricsOfService;
  const own = new Map<string, PromClient.Metric<string>>();
  // All applications in a process share the registry, so the latest one wins.
  const claimName = (suffix: string): string => {
    const name = `loopwire_${component.toLowerCase()}_${suffix}`;
    register.removeSingleMetric(name);
    return name;
  };
  const add = (stat: string, help: string, read: () => number): void => {
    const isGauge = stat === 'up' || gauges.includes(stat);
    const suffix = snakeCase(stat);
    const name = claimName(isGauge ? suffix : `${suffix}_total`);
    const collect = (): void => {
      metric.reset();
      metric.inc(read());
    };
    const metric = new (isGauge ? Gauge : Counter)({name, help, collect});
    own.set(name, metric);
  };

  for (const [stat, value] of Object.entries(service.stats())) {
    if (typeof value !== 'number') continue;
    const help = `"${stat}" in the stats() of the ${component} service`;
    add(stat, help, () => Reflect.get(service.stats(), stat));
  }
  add(
    'up',
    `1 while the ${component} service is neither degraded nor down`,
    () => Number(service.health().status === 'up'),
  );
  if (labelledGauges) {
    const {prefix, labels, values} = labelledGauges;
    const readRows = sharedReader(service, labelledGauges);
    for (const value of values) {
      const name = claimName(`${prefix}_${snakeCase(value)}`);
      const help = `"${value}" of each ${prefix} of the ${component} service`;
      const collect = async (): Promise<void> => {
        const rows = await readRows();
        gauge.reset();
        for (const row of rows) {
          const labelValues = labels.map(label => Reflect.get(row, label));
          gauge.labels(...labelValues).set(Reflect.get(row, value));
        }
      };
      const gauge = new Gauge({name, help, labelNames: labels, collect});
      own.set(name, gauge);
    }
  }
  const name = claimName('duration_seconds');
  const durations = new Histogram({
    name,
    help: `How long the operations of the ${component} service take`,
    labelNames: ['operation'],
    buckets: BUCKETS,
  });
  own.set(name, durations);
  const observe = (operation: string, seconds: number): void =>
    durations.observe({operation}, seconds);
  service.on('timing', observe);

  return () => {
    service.off('timing', observe);
    for (const [key, metric] of own) {
      if (register.getSingleMetric(key) !== metric) continue;
      register.removeSingleMetric(key);
    }
  };
}

/** The gauges of one scrape share one read. A server that fails gives no rows. */
function sharedReader(
  service: Service,
  gauges: LabelledGauges<Service>,
): () => Promise<object[]> {
  let reading: Promise<object[]> | undefined;
  return () =>
    (reading ??= withTimeout(gauges.read(service), READ_TIMEOUT_MS, 'A scrape')
      .catch(() => [])
      .finally(() => (reading = undefined)));
}

// Each copy of prom-client has its own registry: take the one that `/metrics` serves.
function promClient(): typeof PromClient {
  return createRequire(require.resolve('@loopback/metrics'))('prom-client');
}

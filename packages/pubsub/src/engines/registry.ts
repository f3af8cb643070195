import {invalidOption, is, OptionsOf} from '@loopwire/core/internal';
import {AmqpEngine} from './amqp/amqp.engine';
import {InProcessEngine} from './in-process/in-process.engine';
import {MqttEngine} from './mqtt/mqtt.engine';
import {RedisEngine} from './redis/redis.engine';
import type {Engine, EventEmitterLike} from './types';

interface EngineRow {
  schemes: string[];
  /** The rules for its own options, which each route inherits. */
  options: object;
  /** Recognizes an object that it takes as the `client` option. */
  isClient?(client: Record<string, unknown>): boolean;
  Engine: new (settings: object) => Engine;
}

/** The built-in engines. A new one needs a folder, and a row here. */
const ENGINES = {
  mqtt: {
    schemes: ['mqtt', 'mqtts', 'ws', 'wss'],
    options: {protocolVersion: is.oneOf(4, 5)},
    isClient: client => typeof client.handleMessage === 'function',
    Engine: MqttEngine,
  },
  redis: {
    schemes: ['redis', 'rediss'],
    options: {
      maxHistory: is.integer(),
      maxHistoryBytes: is.integer(),
      claimAfter: is.timeout,
    },
    isClient: ({xreadgroup, isCluster}) =>
      typeof xreadgroup === 'function' && !isCluster,
    Engine: RedisEngine,
  },
  amqp: {
    schemes: ['amqp', 'amqps'],
    options: {
      exchange: is.matching(
        'up to 255 letters, digits, "_", "-", "." or ":"',
        /^[\w.:-]{1,255}$/,
      ),
    },
    Engine: AmqpEngine,
  },
  inProcess: {
    schemes: [],
    options: {maxHistory: is.integer()},
    Engine: InProcessEngine,
  },
} satisfies Record<string, EngineRow>;

const ROWS: EngineRow[] = Object.values(ENGINES);

/** Turns the union `A | B` into the intersection `A & B`. */
type AllOf<U> = (U extends U ? (each: U) => void : never) extends (
  all: infer I,
) => void
  ? I
  : never;

const INHERITED_RULES: AllOf<
  (typeof ENGINES)[keyof typeof ENGINES]['options']
> = Object.assign({}, ...ROWS.map(row => row.options));

function rowForClient(client: unknown): EngineRow | undefined {
  return ROWS.find(row => row.isClient?.(Object(client)));
}

/** Gives the first URL scheme of the engine that takes this client, if any. */
export function kindOfClient(client: unknown): string | undefined {
  return rowForClient(client)?.schemes[0];
}

/** The rules for the options that choose an engine and set it up. */
export const ENGINE_RULES = {
  url: is.url(...ROWS.flatMap(row => row.schemes)),
  engine: is.rule('an engine, with connect() and capabilities', value => {
    const engine = value as Engine | null;
    const fits = typeof engine?.connect === 'function' && engine.capabilities;
    return fits ? engine : undefined;
  }),
  client: is.rule(
    'an MQTT.js client, or an ioredis one but no Cluster',
    value => (rowForClient(value) ? (value as object) : undefined),
  ),
  eventEmitter: is.object<EventEmitterLike>(
    'on',
    'removeListener',
    'rawListeners',
  ),
  namespace: is.namespace,
  ...INHERITED_RULES,
  connectOptions: is.object<object>(),
};

export type EngineSettings = OptionsOf<typeof ENGINE_RULES>;

/** Picks the settings that a route takes from the service, unless it has its own. */
export function inheritedSettings(settings: EngineSettings): EngineSettings {
  return Object.fromEntries(
    Object.entries(settings).filter(([name]) => name in INHERITED_RULES),
  );
}

const SELECTORS = ['engine', 'client', 'url', 'eventEmitter'] as const;

/** Opens no connection. `path` goes before an option's name in an error. */
export function createEngine(settings: EngineSettings, path = ''): Engine {
  const [first, second] = SELECTORS.filter(name => settings[name]);
  if (second) {
    throw invalidOption(path + second, `cannot go with "${first}": give one`);
  }
  const {engine, client, url} = settings;
  const row = url
    ? ROWS.find(({schemes}) => schemes.includes(url.split(':')[0]))
    : rowForClient(client);
  return engine ?? new (row ?? ENGINES.inProcess).Engine(settings);
}

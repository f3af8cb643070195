import {ErrorCodes, LoopwireError} from '../errors';

export {
  absorbSocketErrors,
  isRedisReply,
  OWN_REDIS_OPTIONS,
} from './redis/client';
export {followMaster} from './redis/sentinel';

/**
 * The client libraries that drivers load. Any version is accepted as a peer, so
 * that an unused client never blocks an install. `loadDriver` checks it at use.
 */
export const DRIVERS = {
  amqplib: {oldest: '0.10.0', install: 'amqplib@2'},
  bullmq: {oldest: '6.0.0', install: 'bullmq@6'},
  ioredis: {oldest: '5.0.0', install: 'ioredis@6'},
  mqtt: {oldest: '5.10.0', install: 'mqtt@5'},
  pg: {oldest: '8.11.0', install: 'pg@8'},
};

type Driver = keyof typeof DRIVERS;

/**
 * Loads an optional peer dependency. Pass the caller's own `require`, so that
 * the package is looked up from the one that declares it.
 */
export function loadDriver<T>(name: Driver, load: NodeJS.Require): T {
  try {
    load.resolve(name);
  } catch {
    throw new LoopwireError(
      ErrorCodes.MISSING_DRIVER,
      `The package "${name}" is needed for this server. Run: npm install ${name}`,
    );
  }
  const version = versionOf(name, load);
  const {oldest, install} = DRIVERS[name];
  if (version && version.localeCompare(oldest, 'en', {numeric: true}) < 0) {
    throw new LoopwireError(
      ErrorCodes.MISSING_DRIVER,
      `Found ${name} ${version}, but this server needs ${oldest} or later. Run: npm install ${install}`,
    );
  }
  return load(name) as T;
}

function versionOf(name: Driver, load: NodeJS.Require): string | undefined {
  try {
    return load(`${name}/package.json`).version;
  } catch {
    // Only recent versions hide their manifest.
    return undefined;
  }
}

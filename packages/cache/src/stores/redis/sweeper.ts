import debugFactory from 'debug';
import {uninstrumented} from '../../platform/tracing';
import {KEY_NAME, TAG_NAME} from '../version-store';
import {Connection, scanKeys} from './connection';
import {IDLE_LIFETIME, Script, STAMP_LENGTH} from './scripts';

const debug = debugFactory('loopwire:cache:redis');

/** With more epochs than this to sweep, the keys of the oldest are left to expire. */
const MAX_EPOCHS = 100;

/**
 * Key: an entry or a version. It is deleted if it contains one of the arguments,
 * which mark epochs that have ended. Otherwise it gets an expiry, if it has none.
 */
const FREE = new Script(`
local value = redis.call('GET', KEYS[1])
if not value then return end
for _, text in ipairs(ARGV) do
  if string.find(value, text, 1, true) then return redis.call('UNLINK', KEYS[1]) end
end
if redis.call('PTTL', KEYS[1]) == -1 then
  redis.call('PEXPIRE', KEYS[1], ${IDLE_LIFETIME})
end
`);

/**
 * Deletes, in the background, the keys that `clear()` has invalidated by starting
 * a new epoch. This only saves memory: a key that it misses expires.
 */
export class Sweeper {
  private epochs: string[] = [];
  private running?: Connection;

  constructor(
    private readonly recordPrefix: string,
    private readonly versionPrefix: string,
  ) {}

  add(epoch: string): void {
    this.epochs = [...this.epochs, epoch].slice(-MAX_EPOCHS);
  }

  /** Sweeps the added epochs. It also resumes a sweep that an earlier connection left unfinished. */
  start(redis: Connection): void {
    if (this.running === redis) return;
    this.running = redis;
    void uninstrumented(() => this.run(redis));
  }

  private async run(redis: Connection): Promise<void> {
    try {
      for (let ended: string[]; (ended = this.epochs).length > 0;) {
        await this.sweep(redis, ended);
        this.epochs = this.epochs.filter(epoch => !ended.includes(epoch));
      }
    } catch (error) {
      debug('a sweep stopped: %s', error);
    }
    if (this.running === redis) this.running = undefined;
  }

  private async sweep(redis: Connection, epochs: string[]): Promise<void> {
    const stamps = epochs.map(epoch => `${epoch.slice(0, STAMP_LENGTH)}.`);
    const heads = epochs.map(epoch => `"versions":["${epoch}"`);
    for await (const keys of scanKeys(redis, this.recordPrefix)) {
      await Promise.all(keys.map(key => FREE.run(redis, [key], heads)));
    }
    const isVersion = (key: string): boolean =>
      [KEY_NAME, TAG_NAME].some(kind =>
        key.startsWith(this.versionPrefix + kind),
      );
    for await (const keys of scanKeys(redis, this.versionPrefix)) {
      const versions = keys.filter(isVersion);
      await Promise.all(versions.map(key => FREE.run(redis, [key], stamps)));
    }
  }
}

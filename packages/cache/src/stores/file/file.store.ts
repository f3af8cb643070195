import {invalidOption, is, readOptions, within} from '@loopwire/core/internal';
import * as fs from 'node:fs/promises';
import {join, resolve} from 'node:path';
import {randomId} from '../../platform';
import type {CacheStore, StoreBounds} from '../types';
import {BOUNDS_RULES, Usage} from '../store-helpers';
import {
  decodeFile,
  encodeFile,
  fileNameOf,
  PARTIAL_FILE,
  RECORD_FILE,
} from './file-format';

/** The options of a `FileStore`. */
export interface FileStoreOptions extends StoreBounds {
  /** The directory, which is created if need be. Other files in it are left alone. */
  directory: string;
}

const RULES = {...BOUNDS_RULES, directory: is.name};
const DEFAULTS = {maxEntries: 30_000, maxBytes: 1024 * 1024 * 1024};
const STAT_BATCH = 64;

/**
 * Keeps each record in a file that only its owner can read. A record is written
 * under another name and then renamed, so a kill leaves the old one or the new.
 * Files are not synced, so a power cut can bring back one that was removed.
 */
export class FileStore implements CacheStore {
  private readonly directory: string;
  private readonly bounds: Required<StoreBounds>;
  private usage?: Promise<Usage>;

  /** The default bounds are 30,000 records and 1 GiB, counted by each process. */
  constructor(options: FileStoreOptions) {
    const {directory, ...bounds} = readOptions('FileStore', options, RULES);
    this.directory = within('FileStore', () => {
      if (!directory) throw invalidOption('directory', 'is required');
      // Refuse a URL, whose password would become a folder's name.
      if (!/^[a-z][\w+.-]+:\/\//i.test(directory)) return resolve(directory);
      throw invalidOption('directory', 'must be a folder, not a URL');
    });
    this.bounds = {...DEFAULTS, ...bounds};
  }

  /** Creates the directory, and finds the records that are in it. */
  async start(): Promise<void> {
    await this.open();
  }

  /** Forgets what it knew of the directory. The files stay. */
  async close(): Promise<void> {
    this.usage = undefined;
  }

  /** Gives a record, or `undefined` if it is absent or has expired. */
  async get(key: string): Promise<Buffer | undefined> {
    const usage = await this.open();
    const name = fileNameOf(key);
    const file = await unlessMissing(fs.readFile(this.pathOf(name)));
    if (!file) return undefined;
    usage.use(name, file.length);
    const record = decodeFile(file);
    // The service reports bytes that it cannot read, and replaces them.
    if (record?.key !== key) return Buffer.alloc(0);
    if (!isExpired(record.until)) return record.bytes;
    await this.remove(name, usage);
    return undefined;
  }

  /** Replaces a record. Without `ttlMillis` it does not expire. */
  async set(key: string, bytes: Buffer, ttlMillis?: number): Promise<void> {
    const usage = await this.open();
    const name = fileNameOf(key);
    const until = ttlMillis ? Date.now() + ttlMillis : 0;
    const file = encodeFile({key, until, bytes});
    if (file.length > this.bounds.maxBytes) return this.remove(name, usage);
    try {
      await this.write(name, file);
    } catch (error) {
      if (!isMissing(error)) throw error;
      // People empty a cache by removing its directory.
      await this.makeDirectory();
      await this.write(name, file);
    }
    usage.use(name, file.length);
    await this.trim(usage);
  }

  /** Removes a record, if there is one. */
  async delete(key: string): Promise<void> {
    await this.remove(fileNameOf(key), await this.open());
  }

  /** Lists the keys that start with `prefix`. */
  async *keys(prefix: string): AsyncIterable<string> {
    // A file's name is a hash of its key, so each file must be read.
    for (const name of await this.list()) {
      if (!RECORD_FILE.test(name)) continue;
      const file = await unlessMissing(fs.readFile(this.pathOf(name)));
      const record = file && decodeFile(file);
      if (!record || isExpired(record.until)) continue;
      if (record.key.startsWith(prefix)) yield record.key;
    }
  }

  private pathOf(name: string): string {
    return join(this.directory, name);
  }

  private async list(): Promise<string[]> {
    return (await unlessMissing(fs.readdir(this.directory))) ?? [];
  }

  private async makeDirectory(): Promise<void> {
    await fs.mkdir(this.directory, {recursive: true, mode: 0o700});
  }

  private async write(name: string, file: Buffer): Promise<void> {
    const partial = this.pathOf(`${name}.${process.pid}.${randomId()}.tmp`);
    try {
      await fs.writeFile(partial, file, {mode: 0o600, flag: 'wx'});
      await fs.rename(partial, this.pathOf(name));
    } catch (error) {
      await fs.unlink(partial).catch(() => {});
      throw error;
    }
  }

  private async remove(name: string, usage: Usage): Promise<void> {
    usage.forget(name);
    await unlessMissing(fs.unlink(this.pathOf(name)));
  }

  private async trim(usage: Usage): Promise<void> {
    await Promise.all(usage.takeExcess().map(name => this.remove(name, usage)));
  }

  private open(): Promise<Usage> {
    return (this.usage ??= this.scanDirectory().catch(error => {
      this.usage = undefined;
      throw error;
    }));
  }

  /** Finds the records of earlier processes, and deletes what killed ones half wrote. */
  private async scanDirectory(): Promise<Usage> {
    await this.makeDirectory();
    const names = await this.list();
    const records: {name: string; size: number; usedAt: number}[] = [];
    const inspect = async (name: string): Promise<void> => {
      const writer = PARTIAL_FILE.exec(name)?.[1];
      if (writer && !isAnotherProcess(Number(writer))) {
        await unlessMissing(fs.unlink(this.pathOf(name)));
      }
      if (!RECORD_FILE.test(name)) return;
      const stats = await unlessMissing(fs.stat(this.pathOf(name)));
      if (!stats) return;
      const usedAt = Math.max(stats.atimeMs, stats.mtimeMs);
      records.push({name, size: stats.size, usedAt});
    };
    for (let start = 0; start < names.length; start += STAT_BATCH) {
      await Promise.all(names.slice(start, start + STAT_BATCH).map(inspect));
    }
    const usage = new Usage(this.bounds);
    records.sort((a, b) => a.usedAt - b.usedAt);
    for (const {name, size} of records) usage.use(name, size);
    await this.trim(usage);
    return usage;
  }
}

function isExpired(until: number): boolean {
  return until > 0 && until <= Date.now();
}

function isMissing(error: unknown): boolean {
  return (error as NodeJS.ErrnoException).code === 'ENOENT';
}

async function unlessMissing<T>(work: Promise<T>): Promise<T | undefined> {
  try {
    return await work;
  } catch (error) {
    if (isMissing(error)) return undefined;
    throw error;
  }
}

// In a container, a restarted process has the id of the one that was killed.
function isAnotherProcess(pid: number): boolean {
  try {
    return pid !== process.pid && process.kill(pid, 0);
  } catch (error) {
    return (error as NodeJS.ErrnoException).code === 'EPERM';
  }
}

import {ChildProcess, spawn, SpawnOptions} from 'node:child_process';
import {once} from 'node:events';
import {mkdtempSync, rmSync} from 'node:fs';
import {tmpdir} from 'node:os';
import {join} from 'node:path';
import {waitFor} from './wait';

export interface ServerSpec {
  url: string;
  port: number;
  command: string;
  args: string[];
  options?: SpawnOptions;
  /** Holds its data across restarts, and is removed by `stop()`. */
  folder?: string;
  ready(): Promise<boolean>;
  /** What `stop()` sends, where SIGKILL would leave something behind. */
  stopSignal?: NodeJS.Signals;
  /** A process that it needs, stopped with it. */
  companion?: TestServer;
}

const START_TIMEOUT = 120_000;
const running = new Set<TestServer>();

// Servers have their own process groups, which nothing else would end.
process.once('exit', () => running.forEach(server => server.signal('SIGKILL')));
process.once('SIGINT', () => process.exit(130));
process.once('SIGTERM', () => process.exit(143));

export function temporaryFolder(name: string): string {
  return mkdtempSync(join(tmpdir(), `loopwire-${name}-`));
}

/** A server process on loopback that a test may kill, freeze and restart. */
export class TestServer {
  readonly url: string;
  readonly port: number;
  /** The end of what it printed. */
  output = '';
  private child?: ChildProcess;

  constructor(private readonly spec: ServerSpec) {
    this.url = spec.url;
    this.port = spec.port;
  }

  get pid(): number | undefined {
    return this.child?.pid;
  }

  /** Starts it, or after `kill()` starts it again on the same port and data. */
  async start(): Promise<this> {
    if (this.child) return this;
    const {command, args, options, ready} = this.spec;
    const child = spawn(command, args, {
      ...options,
      detached: true,
      stdio: ['ignore', 'pipe', 'pipe'],
    });
    const keep = (data: unknown): void => {
      this.output = (this.output + String(data)).slice(-20_000);
    };
    const forget = (): void => {
      if (this.child !== child) return;
      this.child = undefined;
      running.delete(this);
    };
    child.stdout.on('data', keep);
    child.stderr.on('data', keep);
    child.on('error', keep).on('error', forget).on('exit', forget);
    this.child = child;
    running.add(this);
    await waitFor(async () => !this.child || ready(), START_TIMEOUT);
    if (!this.child) throw new Error(`${command} ended:\n${this.output}`);
    return this;
  }

  /** Ends the process and keeps its data. */
  async kill(signal: NodeJS.Signals = 'SIGKILL'): Promise<void> {
    if (!this.child) return;
    const ended = once(this.child, 'exit');
    this.signal(signal);
    if (signal !== 'SIGKILL') this.thaw();
    await ended;
  }

  async restart(signal?: NodeJS.Signals): Promise<void> {
    await this.kill(signal);
    await this.start();
  }

  /** Connections stay open, and nothing answers. */
  freeze(): void {
    this.signal('SIGSTOP');
  }

  thaw(): void {
    this.signal('SIGCONT');
  }

  /** Ends the process and removes its data. */
  async stop(): Promise<void> {
    const {stopSignal, companion, folder} = this.spec;
    await this.kill(stopSignal);
    await companion?.stop();
    if (folder) rmSync(folder, {recursive: true, force: true, maxRetries: 5});
  }

  signal(signal: NodeJS.Signals): void {
    if (!this.pid) return;
    try {
      process.kill(-this.pid, signal);
    } catch (error) {
      if ((error as NodeJS.ErrnoException).code !== 'ESRCH') throw error;
    }
  }
}

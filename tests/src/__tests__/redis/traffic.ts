import {expect} from '@loopback/testlab';
import {CacheService} from '@loopwire/cache';
import {CallbackService} from '@loopwire/callback';
import {Service} from '@loopwire/core';
import {PubSubService, PubSubServiceOptions} from '@loopwire/pubsub';
import {LOOPBACK, waitFor} from '@loopwire/test-support';
import type Redis from 'ioredis';
import {EventEmitter, once} from 'node:events';
import {createServer} from 'node:http';
import {AddressInfo} from 'node:net';

export type Source = {url: string} | {client: Redis};

/** Two instances of each service on one Redis: one writes, and the other reads. */
export class Traffic {
  private readonly caches: CacheService[];
  private readonly brokers: PubSubService[];
  private readonly queues: CallbackService[];
  private readonly published: number[] = [];
  private readonly sent: number[] = [];
  private readonly consumed = new Set<unknown>();
  private readonly heard = new Set<unknown>();
  private readonly received = new Set<number>();
  private serial = 0;
  /** While this is set, the receiver refuses, so that webhooks stay in the queue. */
  private isHolding = true;
  private readonly receiver = createServer((request, response) => {
    if (!this.isHolding) this.received.add(Number(request.url!.slice(1)));
    response.writeHead(this.isHolding ? 503 : 204).end();
  });

  constructor(source: Source, pubsub: PubSubServiceOptions = source) {
    const twice = <T>(create: () => T): T[] => [create(), create()];
    this.caches = twice(() => new CacheService({...source, timeout: '20s'}));
    this.brokers = twice(() => new PubSubService({...pubsub, timeout: '30s'}));
    this.queues = twice(
      () =>
        new CallbackService({
          ...source,
          secret: `whsec_${Buffer.alloc(32, 1).toString('base64')}`,
          allow: [LOOPBACK],
          retry: Array(50).fill('1s'),
          lockDuration: '3s',
          drainTimeout: 0,
        }),
    );
    for (const each of this.services) each.on('failure', () => {});
  }

  get isUp(): boolean {
    return this.services.every(each => each.health().status === 'up');
  }

  async start(): Promise<this> {
    await once(this.receiver.listen(0, LOOPBACK), 'listening');
    await Promise.all(this.services.map(each => each.start()));
    const [, reader] = this.brokers;
    await reader.subscribe('a', n => this.consumed.add(n), {group: 'g'});
    await reader.subscribe('a', n => this.heard.add(n));
    return this;
  }

  /** Sends a message and a webhook, and notes each that is acknowledged. */
  async send(): Promise<void> {
    const n = ++this.serial;
    const {port} = this.receiver.address() as AddressInfo;
    const url = `http://${LOOPBACK}:${port}/${n}`;
    await Promise.allSettled([
      this.brokers[0].publish('a', n).then(() => this.published.push(n)),
      this.queues[0].send({url}).then(() => this.sent.push(n)),
    ]);
  }

  /** Checks that each service works, and that all that was acknowledged arrives. */
  async expectWorking(): Promise<void> {
    this.isHolding = false;
    await waitFor(() => this.isUp, 30_000);
    await this.send();
    expect(this.published).to.containEql(this.serial);
    expect(this.sent).to.containEql(this.serial);
    const missing = (): object => ({
      messages: this.published.filter(n => !this.consumed.has(n)),
      webhooks: this.sent.filter(n => !this.received.has(n)),
    });
    await waitFor(() => {
      expect(missing()).to.eql({messages: [], webhooks: []});
      return this.heard.has(this.serial);
    });
    const [a, b] = this.caches;
    await a.set('key', this.serial, {tags: 'tag'});
    await waitFor(async () => (await b.get('key')) === this.serial);
    await a.invalidate('tag');
    await waitFor(async () => !(await b.has('key')));
  }

  /** The acknowledged messages that this server's stream lacks. */
  async missingFrom(redis: Redis): Promise<number[]> {
    const [stream] = await redis.keys('*:pubsub:stream');
    const stored = (await redis.xrange(stream, '-', '+')).map(([, fields]) =>
      Number(fields[fields.indexOf('body') + 1]),
    );
    return this.published.filter(n => !stored.includes(n));
  }

  async stop(): Promise<void> {
    await Promise.all(this.services.map(each => each.close()));
    this.receiver.close().closeAllConnections();
  }

  private get services(): Array<Service & EventEmitter> {
    return [...this.caches, ...this.brokers, ...this.queues];
  }
}

/** Call it in a `describe`. What it is given is stopped after the test, the latest first. */
export function useStops(): <T extends {stop(): unknown}>(started: T) => T {
  const kept: Array<{stop(): unknown}> = [];
  afterEach(async () => {
    for (const each of kept.splice(0).reverse()) await each.stop();
  });
  return started => {
    kept.push(started);
    return started;
  };
}

import assert from 'node:assert/strict';
import {randomUUID} from 'node:crypto';
import {setTimeout as sleep} from 'node:timers/promises';
import {createEngine} from '../engines/registry';
import {readSettings} from '../service/options';
import {PubSubService} from '../service/pubsub.service';
import type {
  Message,
  PubSubServiceOptions,
  SubscribeOptions,
} from '../service/types';
import {MortalEngine} from './mortal-engine';

const PATIENCE = 30_000;

export async function until(condition: () => unknown): Promise<void> {
  const deadline = performance.now() + PATIENCE;
  while (!condition()) {
    assert(performance.now() < deadline, `Never true: ${condition}`);
    await sleep(5);
  }
}

export function range(length: number): number[] {
  return Array.from({length}, (_, index) => index);
}

export function sorted(numbers: unknown[]): number[] {
  return [...(numbers as number[])].sort((a, b) => a - b);
}

/** What one subscription has been given. */
export class Inbox {
  readonly messages: Message[] = [];
  id = 0;

  get payloads(): unknown[] {
    return this.messages.map(message => message.payload);
  }

  /** Waits for so many, and gives all payloads. */
  async take(count: number): Promise<unknown[]> {
    await until(() => this.messages.length >= count);
    return this.payloads;
  }

  /** Waits for a last payload, which shows that nothing more is on its way. */
  async before(last: unknown): Promise<unknown[]> {
    await until(() => this.payloads.includes(last));
    return this.payloads.filter(payload => payload !== last);
  }
}

/** Gives each test of a suite its own topics and services, and closes them. */
export class Rig {
  /** The first level of the test's topics. */
  root = '';
  failures: Array<Error & {code?: string}> = [];
  private services: PubSubService[] = [];

  constructor(private readonly options: () => PubSubServiceOptions) {
    beforeEach(() => {
      this.root = `t${randomUUID().slice(0, 8)}`;
      this.failures = [];
    });
    afterEach(() =>
      Promise.all(this.services.splice(0).map(service => service.close())),
    );
  }

  topic(rest: string): string {
    return `${this.root}/${rest}`;
  }

  service(options?: PubSubServiceOptions): PubSubService {
    return this.keep(this.optionsWith(options));
  }

  /** A service that can vanish, with no word to the broker, as a process does. */
  mortal(options?: PubSubServiceOptions): {
    service: PubSubService;
    crash(): void;
  } {
    const given = this.optionsWith({drainTimeout: '20ms', ...options});
    const engine = new MortalEngine(createEngine(readSettings(given)));
    const service = this.keep({
      ...given,
      url: undefined,
      client: undefined,
      engine,
    });
    return {service, crash: () => engine.crash()};
  }

  async listen(
    service: PubSubService,
    filter: string | string[],
    options?: SubscribeOptions,
  ): Promise<Inbox> {
    const inbox = new Inbox();
    inbox.id = await service.subscribe(
      filter,
      (_payload, message) => void inbox.messages.push(message),
      options,
    );
    return inbox;
  }

  async publishAll(
    service: PubSubService,
    topic: string,
    payloads: unknown[],
  ): Promise<void> {
    await Promise.all(payloads.map(each => service.publish(topic, each)));
  }

  failure(code: string): Promise<void> {
    return until(() => this.failures.some(error => error.code === code));
  }

  private optionsWith(options?: PubSubServiceOptions): PubSubServiceOptions {
    const timeout = PATIENCE / 1000;
    return {namespace: this.root, timeout, ...this.options(), ...options};
  }

  private keep(options: PubSubServiceOptions): PubSubService {
    const {failures} = this;
    const service = new PubSubService(options);
    this.services.push(service);
    return service.on('failure', error => failures.push(error));
  }
}

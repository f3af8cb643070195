import assert from 'node:assert/strict';
import {randomUUID} from 'node:crypto';
import {setTimeout as sleep} from 'node:timers/promises';
import {PubSubService} from '../service/pubsub.service';
import type {
  Message,
  PubSubServiceOptions,
  SubscribeOptions,
} from '../service/types';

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
    const {failures} = this;
    const service = new PubSubService({
      namespace: this.root,
      timeout: PATIENCE / 1000,
      ...this.options(),
      ...options,
    });
    this.services.push(service);
    return service.on('failure', error => failures.push(error));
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
}

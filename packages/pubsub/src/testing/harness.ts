import {Deadline, sleep} from '@loopwire/core/async';
import assert from 'node:assert/strict';
import {randomUUID} from 'node:crypto';
import {createEngine} from '../engines/registry';
import type {Capabilities, Engine, EngineHost} from '../engines/types';
import {readSettings} from '../service/options';
import {PubSubService} from '../service/pubsub.service';
import type {
  Message,
  PubSubServiceOptions,
  SubscribeOptions,
} from '../service/types';

/** Tells `testPubSubEngine` about the engine that it tests. */
export interface EngineSuiteOptions {
  /** What the engine declares. This decides which tests apply. */
  capabilities: Capabilities;
  /** Gives the options of each service in a test. All must reach one broker. */
  options(): PubSubServiceOptions;
  /** Kills the broker and starts it again. Without it, that test is left out. */
  restartBroker?(): Promise<void>;
}

/** How long a test waits for anything. It allows for a busy machine. */
const TIMEOUT_MS = 30_000;

export async function until(condition: () => unknown): Promise<void> {
  let isLate = false;
  const deadline = new Deadline(TIMEOUT_MS, () => (isLate = true));
  while (!(await condition())) {
    assert(!isLate, `Never true: ${condition}`);
    await sleep(5);
  }
  deadline.cancel();
}

export function range(length: number): number[] {
  return Array.from({length}, (_, index) => index);
}

export function sorted(numbers: unknown[]): number[] {
  return [...(numbers as number[])].sort((a, b) => a - b);
}

/** Collects the messages that one subscription is given. */
export class Inbox {
  readonly messages: Message[] = [];
  id = 0;

  get payloads(): unknown[] {
    return this.messages.map(message => message.payload);
  }

  /** Waits until `count` messages have come, and gives all payloads. */
  async take(count: number): Promise<unknown[]> {
    await until(() => this.messages.length >= count);
    return this.payloads;
  }

  /** Waits for the payload `last`, and gives all the others. */
  async before(last: unknown): Promise<unknown[]> {
    await until(() => this.payloads.includes(last));
    return this.payloads.filter(payload => payload !== last);
  }
}

/** Gives each test of a suite its own topics and services, and closes them. */
export class EngineHarness {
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
    return this.createService(this.optionsWith(options));
  }

  /** Gives a service that can vanish with no word to the broker. */
  crashable(options?: PubSubServiceOptions): {
    service: PubSubService;
    crash(): void;
  } {
    const given = this.optionsWith({drainTimeout: '20ms', ...options});
    const real = createEngine(readSettings(given));
    let host: EngineHost | undefined;
    let dead = false;
    const engine: Engine = {
      name: real.name,
      namesQueues: real.namesQueues,
      get capabilities() {
        return real.capabilities;
      },
      async connect(next) {
        if (dead) throw new Error('it has crashed');
        return real.connect((host = next));
      },
    };
    const crash = (): void => {
      dead = true;
      host?.lost('it has crashed');
    };
    const wrapped = {...given, url: undefined, client: undefined, engine};
    return {service: this.createService(wrapped), crash};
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
    const timeout = TIMEOUT_MS / 1000;
    return {namespace: this.root, timeout, ...this.options(), ...options};
  }

  private createService(options: PubSubServiceOptions): PubSubService {
    const {failures} = this;
    const service = new PubSubService(options);
    this.services.push(service);
    return service.on('failure', error => failures.push(error));
  }
}

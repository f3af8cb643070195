import {sleep} from '@loopwire/core/async';
import {codeOf} from '@loopwire/core/internal';
import type {ChannelModel, Replies} from 'amqplib';
import type {EngineHost} from '../types';
import {LazyChannel} from './channels';
import {
  ACCESS_REFUSED,
  explain,
  isMissing,
  PRECONDITION_FAILED,
} from './refusals';

const MAX_RENEW_INTERVAL_MS = 5000;
// However many bindings there are, renewing takes at most a twentieth of the time.
const REST_FACTOR = 19;
// No topic has this routing key, as a topic's `*` is escaped.
const UNUSED_KEY = 'loopwire*flush';

export interface Binding {
  queue: string;
  key: string;
}

export interface DeclaredQueue extends Replies.AssertQueue {
  /** The account may not declare it, so an operator has set it up. */
  foreign: boolean;
}

export async function declareExchange(
  model: ChannelModel,
  exchange: string,
): Promise<void> {
  const admin = new LazyChannel(() => model.createChannel());
  try {
    await admin.use(it => it.assertExchange(exchange, 'topic'));
  } catch (error) {
    if (codeOf(error) !== ACCESS_REFUSED) throw explain(error);
    // An account that may not declare it can still use one that exists.
    await admin
      .alone(it => it.checkExchange(exchange))
      .catch(missing => {
        if (codeOf(missing) !== ACCESS_REFUSED) throw explain(error);
      });
  }
  await admin.close();
}

/**
 * Declares queues and bindings. The broker tells nobody when a binding is
 * deleted, and AMQP cannot ask, so each is declared again every few seconds.
 */
export class Topology {
  private readonly bindings = new Set<Binding>();
  /** A `persist` that has not begun, and so covers every binding made so far. */
  private nextPersist?: Promise<void>;

  constructor(
    private readonly admin: LazyChannel,
    private readonly exchange: string,
    private readonly host: EngineHost,
  ) {
    void this.keepRenewing();
  }

  async declare(queue: string): Promise<DeclaredQueue> {
    const {admin} = this;
    try {
      const made = await admin.alone(it => it.assertQueue(queue));
      return {...made, foreign: false};
    } catch (error) {
      const foreign = codeOf(error) === ACCESS_REFUSED;
      // A failed precondition means that it exists with other settings.
      if (!foreign && codeOf(error) !== PRECONDITION_FAILED) throw error;
      try {
        return {...(await admin.alone(it => it.checkQueue(queue))), foreign};
      } catch (absent) {
        // Some versions of RabbitMQ 4 need that permission even to check.
        if (codeOf(absent) === ACCESS_REFUSED) {
          return {queue, messageCount: 0, consumerCount: 0, foreign};
        }
        throw foreign && isMissing('queue', absent) ? error : absent;
      }
    }
  }

  async bind(binding: Binding): Promise<void> {
    const {queue, key} = binding;
    await this.admin.alone(async admin => {
      await admin.bindQueue(queue, this.exchange, key);
      this.bindings.add(binding);
    });
  }

  /**
   * Makes sure that the bindings made so far survive a crash of the broker.
   * With Mnesia, RabbitMQ may acknowledge a change while the record of its
   * commit stays in a buffer for 2 s, or until the next change. So this makes one.
   */
  persist(queue: string): Promise<void> {
    const {exchange} = this;
    return (this.nextPersist ??= this.admin
      .alone(async admin => {
        this.nextPersist = undefined;
        await admin.bindQueue(queue, exchange, UNUSED_KEY);
        await admin.unbindQueue(queue, exchange, UNUSED_KEY);
      })
      // Topic permissions may forbid the key, and the bindings work without it.
      .catch(() => (this.nextPersist = undefined)));
  }

  async unbind(binding: Binding): Promise<void> {
    const {queue, key} = binding;
    await this.admin.alone(admin => {
      this.forget(binding);
      return admin.unbindQueue(queue, this.exchange, key);
    });
  }

  /** Leaves the binding at the broker, and no longer renews it. */
  forget(binding: Binding): void {
    this.bindings.delete(binding);
  }

  private async keepRenewing(): Promise<void> {
    const {heartbeat, signal} = this.host;
    const interval = Math.min(heartbeat, MAX_RENEW_INTERVAL_MS);
    for (let rest = interval; await sleep(rest, {signal, unref: true});) {
      const start = performance.now();
      for (const binding of [...this.bindings]) await this.renew(binding);
      rest = Math.max(interval, (performance.now() - start) * REST_FACTOR);
    }
  }

  private async renew(binding: Binding): Promise<void> {
    try {
      await this.admin.alone(async admin => {
        if (!this.bindings.has(binding)) return;
        await admin.bindQueue(binding.queue, this.exchange, binding.key);
      });
    } catch (error) {
      // A missing queue needs no report here: the broker tells its consumer.
      if (isMissing('exchange', error)) this.host.lost(error);
    }
  }
}

import {Condition} from '@loopwire/core/async';
import type {
  Consumer,
  EngineConnection,
  GroupSpec,
  Packet,
  Settle,
} from '../../engines/types';
import {ignore, wrapError} from '../../errors';
import {
  BrokerSubscription,
  MessageSource,
  Receiver,
  SubscriptionHost,
} from './broker-subscription';

const RESTART_DELAY_MS = 100;

/** One receiver's membership of a group, through an engine's `Consumer`. */
export class GroupMember extends BrokerSubscription implements MessageSource {
  /** The deliveries that await an answer. `prefetch` bounds them. */
  private readonly unsettled = new Set<Settle>();
  /** Is also notified when the member stops or loses its consumer. */
  private readonly allSettled = new Condition();
  private consumer?: Promise<Consumer>;
  private stopping?: Promise<void>;

  constructor(
    broker: SubscriptionHost,
    private readonly spec: GroupSpec,
    private readonly receiver: Receiver,
  ) {
    super(broker);
    this.register();
  }

  stop(): Promise<void> {
    this.unregister();
    this.allSettled.notify();
    return (this.stopping ??= this.tellConsumer('stop'));
  }

  close(): Promise<void> {
    return this.tellConsumer('close');
  }

  detach(): void {
    super.detach();
    this.allSettled.notify();
    this.consumer = undefined;
    if (!this.broker.engine.capabilities.durable) return;
    // The broker delivers again what no handler has begun.
    this.receiver.discard(settle => this.unsettled.delete(settle));
  }

  protected async subscribeOn(connection: EngineConnection): Promise<void> {
    const {broker} = this;
    const isActive = (): boolean =>
      this.consumer === consumer && !this.stopping;
    const consumer: Promise<Consumer> = connection.consume!(this.spec, {
      deliver: (packet, settle, unanswered) => {
        broker.fillIdAndTime(packet);
        this.receiverFor(packet).receive(
          packet,
          this.track(settle),
          unanswered,
        );
      },
      // Wait a turn, because the engine may ask before `consume` has returned.
      isolate: take =>
        Promise.resolve().then(() => this.isolate(take, isActive)),
      lost: error => {
        if (!isActive() || broker.connection !== connection) return;
        this.detach();
        const problem = wrapError(error, 'A group member was cut off');
        this.attachLater(connection, RESTART_DELAY_MS, problem);
      },
    });
    this.consumer = consumer;
    await consumer;
  }

  /** A named queue holds the messages of every filter that is bound to it. */
  private receiverFor({topic}: Packet): Receiver {
    const {queue} = this.spec;
    if (!queue || this.receiver.filter.matches(topic)) return this.receiver;
    for (const other of this.broker.subscriptions) {
      if (!(other instanceof GroupMember) || other.spec.queue !== queue)
        continue;
      if (other.receiver.filter.matches(topic)) return other.receiver;
    }
    return this.receiver;
  }

  private track(settle: Settle): Settle {
    const tracked: Settle = done => {
      this.unsettled.delete(tracked);
      settle(done);
      if (this.unsettled.size === 0) this.allSettled.notify();
    };
    this.unsettled.add(tracked);
    return tracked;
  }

  /**
   * Takes a message that may have crashed a process, and runs it with no other
   * beside it. Another crash then counts against that message alone.
   */
  private async isolate(
    take: () => Promise<void>,
    isActive: () => boolean,
  ): Promise<void> {
    if (isActive()) await this.whenSettled();
    if (isActive()) await this.receiver.whenFree();
    if (!isActive()) return;
    await this.broker.internals.isolationLock.run(async () => {
      if (isActive()) await take();
      if (isActive()) await this.whenSettled();
    });
  }

  /** Waits for `timeout` at most, so that a hung handler cannot block the rest. */
  private async whenSettled(): Promise<void> {
    if (this.unsettled.size === 0) return;
    await this.allSettled.wait(this.broker.internals.settings.timeout);
  }

  private async tellConsumer(step: 'stop' | 'close'): Promise<void> {
    const {consumer} = this;
    if (!consumer) return;
    await this.unsubscribe(() => consumer.then(made => made[step](), ignore));
  }
}

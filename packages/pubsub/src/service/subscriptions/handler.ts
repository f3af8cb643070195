import {Condition, sleep} from '@loopwire/core/async';
import {isTracing} from '@loopwire/core/tracing';
import {AsyncResource} from 'node:async_hooks';
import {setMaxListeners} from 'node:events';
import {Fifo} from '../../fifo';
import {SchemaMismatchError} from '../../schemas/mismatch';
import type {Filter} from '../../topics/filter';
import type {MessageSource} from '../connections/broker-subscription';
import type {SubscribeSettings} from '../options';
import {RETURN_DELAY_MS, sendDeadLetter} from '../publishing/dead-letters';
import type {Publisher} from '../publishing/publisher';
import {processSpan} from '../spans';
import type {Message, MessageHandler} from '../types';
import {Delivery, Failure, Subscription} from './subscription';

const RESOLVED = Promise.resolve();

function isThenable(value: unknown): value is PromiseLike<unknown> {
  return typeof (value as PromiseLike<unknown> | null)?.then === 'function';
}

function isDurable({settle, broker}: Delivery): boolean {
  return Boolean(settle && broker?.engine.capabilities.durable);
}

/** Runs a handler for each message, with `concurrency`, retries and dead letters. */
export class HandlerSubscription extends Subscription {
  private readonly concurrency = this.options.concurrency ?? 1;
  private running = 0;
  /** The ordered messages that wait for a retry. They do not count as `running`. */
  private retrying = 0;
  /** Those of them whose delay is over, and that wait for a handler to finish. */
  private readonly dueRetries = new Fifo<() => void>();
  private scheduled = false;
  private draining = false;
  private idle?: Condition;
  /** A group's messages whose handlers are running. */
  private readonly inProgress = new Set<Delivery>();
  /** Go back to the broker after their source stops, or it would resend them here. */
  private readonly unstarted: Delivery[] = [];
  /** Abort the waits between retries: `end()` aborts both, `drain()` only `durable`. */
  private readonly retryAborts: {
    any?: AbortController;
    durable?: AbortController;
  } = {};

  // The handler runs in this scope, so it never sees a publisher's async context.
  private readonly scope = new AsyncResource('LoopwireSubscription');
  private readonly runInScope = (): void =>
    this.scope.runInAsyncScope(this.runBuffered, this);

  constructor(
    publisher: Publisher,
    filters: Filter[],
    options: SubscribeSettings,
    protected readonly handler: MessageHandler,
  ) {
    super(publisher, filters, options, options.overflow ?? 'drop-oldest');
  }

  wake(): void {
    if (this.scheduled || this.running >= this.concurrency) return;
    this.scheduled = true;
    void RESOLVED.then(this.runInScope);
  }

  fail(error: unknown): void {
    super.fail(error);
    this.internals.report(error, {filter: this.filters[0].text});
  }

  /** Leaves in-process sources open: another handler may still publish to them. */
  async drain(): Promise<void> {
    this.draining = true;
    this.retryAborts.durable?.abort();
    const remote = this.sources.filter(
      source => !source.broker.engine.inProcess,
    );
    await Promise.all(remote.map(source => this.stopSource(source)));
  }

  end(failure?: Failure): Promise<void> {
    const stopping = super.end(failure);
    this.retryAborts.any?.abort();
    this.retryAborts.durable?.abort();
    return stopping;
  }

  /** Also returns the running messages, as their handlers may never finish. */
  async abandon(): Promise<void> {
    await super.abandon();
    for (const {settle} of this.inProgress) settle!(false);
    this.inProgress.clear();
  }

  whenIdle(): Promise<unknown> | undefined {
    if (this.isIdle) return undefined;
    return (this.idle ??= new Condition()).wait();
  }

  protected invoke(message: Message, _delivery: Delivery): unknown {
    return this.handler(message.payload, message);
  }

  private get isIdle(): boolean {
    return this.running + this.retrying === 0 && !this.scheduled;
  }

  protected get isFree(): boolean {
    return this.running + this.buffer.length < this.concurrency;
  }

  protected get retryDelays(): number[] {
    const {retry, group} = this.options;
    return retry ?? (group ? this.internals.settings.retry : []);
  }

  /** Makes a dead letter, and returns whether to acknowledge. It never rejects. */
  protected async giveUp(
    delivery: Delivery,
    error: unknown,
    attempts: number,
  ): Promise<boolean> {
    const {group, retry} = this.options;
    this.report(error, delivery, attempts);
    if (!(group ?? retry)) return true;
    try {
      await sendDeadLetter(this, delivery, {error, attempts});
      return true;
    } catch (refusal) {
      this.report(refusal, delivery, attempts);
      if (group) await this.waitToRetry(delivery, RETURN_DELAY_MS);
      return false;
    }
  }

  /** Leaves to other members what a durable group's member has not begun. */
  private async stopSource(source: MessageSource): Promise<void> {
    await source.stop();
    if (!source.broker.engine.capabilities.durable) return;
    const unhandled = [
      ...this.unstarted.splice(0),
      ...this.removeUnsettled(({broker}) => broker === source.broker),
    ];
    for (const {settle} of unhandled) settle!(false);
  }

  private runBuffered(): void {
    // What a handler publishes to itself waits for the next turn.
    let remaining = this.buffer.length;
    while (remaining-- > 0 && !this.ended && this.running < this.concurrency) {
      const delivery = this.take();
      if (!delivery) break;
      if (this.draining && isDurable(delivery)) this.unstarted.push(delivery);
      else this.run(delivery);
    }
    this.scheduled = false;
    this.scheduleNext();
  }

  private scheduleNext(): void {
    while (this.dueRetries.length > 0 && this.running < this.concurrency) {
      this.running++;
      this.dueRetries.shift()!();
    }
    this.freed?.notify();
    if (this.buffer.length > 0 && !this.ended) this.wake();
    if (this.isIdle) this.idle?.notify();
  }

  private run(delivery: Delivery): void {
    let result: unknown;
    this.running++;
    if (delivery.settle) this.inProgress.add(delivery);
    try {
      result = this.attempt(delivery);
    } catch (error) {
      return void this.retryOrGiveUp(delivery, error);
    }
    if (isThenable(result)) {
      Promise.resolve(result).then(
        () => this.complete(delivery, true),
        error => this.retryOrGiveUp(delivery, error),
      );
    } else {
      this.complete(delivery, true);
    }
  }

  private attempt(delivery: Delivery): unknown {
    if (!isTracing()) return this.handle(delivery);
    const {group} = this.options;
    const {packet, filter, broker} = delivery;
    const span = processSpan(packet, filter.text, broker?.engine, group);
    return span.run(() => {
      const result = this.handle(delivery);
      return isThenable(result) ? Promise.resolve(result) : result;
    });
  }

  private handle(delivery: Delivery): unknown {
    const message = this.messageOf(delivery);
    if (!delivery.wasDecoded) this.internals.counters.delivered++;
    delivery.wasDecoded = true;
    // The payload is a promise where the schema has an asynchronous keyword.
    return message.payload instanceof Promise
      ? message.payload.then(payload =>
          this.invoke({...message, payload}, delivery),
        )
      : this.invoke(message, delivery);
  }

  private complete(delivery: Delivery, done: boolean): void {
    this.running--;
    if (delivery.settle && this.inProgress.delete(delivery))
      delivery.settle(done);
    this.scheduleNext();
  }

  private async retryOrGiveUp(
    delivery: Delivery,
    error: unknown,
  ): Promise<void> {
    let attempts = delivery.fault?.attempts ?? 1;
    for (const delay of delivery.wasDecoded ? this.retryDelays : []) {
      if (error instanceof SchemaMismatchError) break;
      if (!(await this.waitToRetry(delivery, delay))) {
        if (!delivery.settle) this.report(error, delivery);
        return this.complete(delivery, false);
      }
      this.internals.counters.retries++;
      attempts++;
      try {
        await this.attempt(delivery);
        return this.complete(delivery, true);
      } catch (nextError) {
        error = nextError;
      }
    }
    const done = await this.giveUp(delivery, error, attempts);
    this.complete(delivery, done);
  }

  /** Waits before a retry. It returns `false` if the subscription stops first. */
  private async waitToRetry(
    delivery: Delivery,
    millis: number,
  ): Promise<boolean> {
    const durable = isDurable(delivery);
    if (this.ended || (durable && this.draining)) return false;
    const kind = durable ? 'durable' : 'any';
    const {signal} = (this.retryAborts[kind] ??= new AbortController());
    setMaxListeners(0, signal);
    const delay = sleep(millis, {signal});
    // Without `orderBy`, keeping the handler's place is what keeps the order.
    if (!this.orderLevels) return delay;
    await this.letOtherKeysRun(delivery, delay);
    return !signal.aborted && (delivery.isHeld?.() ?? true);
  }

  /** Gives up a handler's place during `delay`, and then waits for one again. */
  private async letOtherKeysRun(
    {member}: Delivery,
    delay: Promise<unknown>,
  ): Promise<void> {
    this.running--;
    this.retrying++;
    member!.countRetrying(1);
    this.scheduleNext();
    await delay;
    await new Promise<void>(resolve => {
      this.dueRetries.push(resolve);
      this.scheduleNext();
    });
    this.retrying--;
    member!.countRetrying(-1);
  }
}

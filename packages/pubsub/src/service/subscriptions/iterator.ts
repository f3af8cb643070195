import {startTimer} from '@loopwire/core/async';
import {invalidOption} from '@loopwire/core/internal';
import {ignore} from '../../errors';
import {Fifo} from '../../fifo';
import type {Filter} from '../../topics/filter';
import type {SubscribeSettings} from '../options';
import {RETURN_DELAY_MS, sendDeadLetter} from '../publishing/dead-letters';
import type {Publisher} from '../publishing/publisher';
import type {PubSubIterator} from '../types';
import {Delivery, Failure, Subscription} from './subscription';

type Step = IteratorResult<unknown>;
type Reader = (step: Step | Promise<Step>) => void;

const finished = (): Step => ({value: undefined, done: true});

/** Holds messages until an iterator's `next()` asks for them. */
export class IteratorSubscription extends Subscription {
  private readonly readers = new Fifo<Reader>();
  /** A group's messages that were read. The next `next()` acknowledges them. */
  private unsettled: Delivery[] = [];
  private failure?: Failure;

  constructor(
    publisher: Publisher,
    filters: Filter[],
    options: SubscribeSettings,
    private readonly yields: 'payloads' | 'messages',
  ) {
    super(publisher, filters, options, options.overflow ?? 'error');
    if (this.schema?.isAsync) {
      const problem = 'has an asynchronous keyword or format: use subscribe()';
      throw invalidOption('schema', problem);
    }
  }

  iterator<T>(ready: Promise<void>): PubSubIterator<T> {
    // `next()` throws the same error, so `ready` may go unread.
    ready.catch(ignore);
    const iterator: PubSubIterator<unknown> = {
      ready,
      next: () => this.next(),
      return: async () => {
        void this.end();
        return finished();
      },
      throw: async error => {
        void this.end();
        throw error;
      },
      [Symbol.asyncIterator]: () => iterator,
    };
    return iterator as PubSubIterator<T>;
  }

  wake(): void {
    while (this.readers.length > 0) {
      const step = this.nextStep();
      if (!step) return;
      this.readers.shift()!(step);
    }
  }

  /** What is buffered can still be read. */
  drain(): Promise<void> {
    return this.end(undefined, true);
  }

  end(failure?: Failure, keepBuffer = false): Promise<void> {
    if (!this.ended) this.failure = failure;
    const stopping = super.end(failure);
    if (!failure && !keepBuffer) {
      this.failure = undefined;
      if (!this.options.group) this.buffer.clear();
    }
    this.wake();
    return stopping;
  }

  abandon(): Promise<void> {
    return this.drain();
  }

  protected get isFree(): boolean {
    return this.readers.length > 0;
  }

  protected returnUnhandled(): void {
    super.returnUnhandled();
    for (const {settle} of this.unsettled.splice(0).reverse()) settle!(false);
  }

  private next(): Promise<Step> {
    if (this.unsettled.length > 0) {
      for (const {settle} of this.unsettled.splice(0)) settle!(true);
    }
    const step = this.readers.length === 0 ? this.nextStep() : undefined;
    if (step) return Promise.resolve(step);
    this.freed?.notify();
    return new Promise(resolve => this.readers.push(resolve));
  }

  /** Returns the iterator's next result, if there is one yet. */
  private nextStep(): Step | Promise<Step> | undefined {
    // An ended member's messages go back to its group.
    while (!(this.ended && this.options.group)) {
      const delivery = this.take();
      if (!delivery) break;
      try {
        const value =
          this.yields === 'messages'
            ? this.messageOf(delivery)
            : this.payloadOf(delivery);
        this.internals.counters.delivered++;
        if (delivery.settle) this.unsettled.push(delivery);
        return {value, done: false};
      } catch (error) {
        void this.skip(delivery, error);
      }
    }
    if (!this.ended) return undefined;
    const {failure} = this;
    this.failure = undefined;
    return failure ? Promise.reject(failure.error) : finished();
  }

  /** Reports an unreadable message, and in a group makes it a dead letter. */
  private async skip(delivery: Delivery, error: unknown): Promise<void> {
    const {settle, fault} = delivery;
    this.report(error, delivery);
    if (!settle) return;
    try {
      const attempts = fault?.attempts ?? 1;
      await sendDeadLetter(this, delivery, {error, attempts});
      settle(true);
    } catch (refusal) {
      this.report(refusal, delivery);
      startTimer(RETURN_DELAY_MS, () => settle(false), {unref: true});
    }
  }
}

import {invalidOption} from '@loopwire/core/internal';
import type {Filter} from '../../topics/filter';
import type {Context} from '../context';
import {ignore} from '../../errors';
import {Fifo} from '../../fifo';
import type {SubscribeSettings} from '../options';
import {isDeadLetter, sendDeadLetter} from '../publishing/dead-letters';
import type {Publisher} from '../publishing/publisher';
import type {PubSubIterator} from '../types';
import {Delivery, Subscription} from './subscription';

type Step = IteratorResult<unknown>;
type Reader = (step: Step | Promise<Step>) => void;

const finished = (): Step => ({value: undefined, done: true});

/** Holds messages until they are asked for. */
export class IteratorSubscription extends Subscription {
  private readonly readers = new Fifo<Reader>();
  /** In a group: what has been read. Asking for more acknowledges it. */
  private unsettled: Delivery[] = [];
  private failure?: {error: unknown};

  constructor(
    context: Context,
    filters: Filter[],
    options: SubscribeSettings,
    private readonly whole: boolean,
    private readonly publisher: Publisher,
  ) {
    super(context, filters, options, options.overflow ?? 'error');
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
      return: async () => this.leave(),
      throw: async error => {
        this.leave();
        throw error;
      },
      [Symbol.asyncIterator]: () => iterator,
    };
    return iterator as PubSubIterator<T>;
  }

  wake(): void {
    while (this.readers.length > 0) {
      const step = this.step();
      if (!step) return;
      this.readers.shift()!(step);
    }
  }

  fail(error: unknown): void {
    void this.end({error});
  }

  /** What is buffered can still be read. */
  drain(): Promise<void> {
    return this.end({}, true);
  }

  end(outcome: {error?: unknown} = {}, keep = false): Promise<void> {
    const failed = 'error' in outcome;
    if (failed && !this.ended) this.failure = {error: outcome.error};
    const stopping = super.end(outcome);
    if (!failed && !keep) {
      this.failure = undefined;
      if (!this.options.group) this.buffer.clear();
    }
    this.wake();
    return stopping;
  }

  abandon(): Promise<void> {
    return this.drain();
  }

  whenIdle(): undefined {
    return undefined;
  }

  protected get free(): boolean {
    return this.readers.length > 0;
  }

  protected release(): void {
    super.release();
    for (const {settle} of this.unsettled.splice(0).reverse()) settle!(false);
  }

  private next(): Promise<Step> {
    if (this.unsettled.length > 0) {
      for (const {settle} of this.unsettled.splice(0)) settle!(true);
    }
    const step = this.readers.length === 0 ? this.step() : undefined;
    if (step) return Promise.resolve(step);
    this.mayBeFree();
    return new Promise(resolve => this.readers.push(resolve));
  }

  private leave(): Step {
    void this.end();
    return finished();
  }

  /** The next result, if there is one yet. */
  private step(): Step | Promise<Step> | undefined {
    // An ended member's messages go back to its group.
    while (!(this.ended && this.options.group)) {
      const delivery = this.take();
      if (!delivery) break;
      try {
        const value = this.whole
          ? this.messageOf(delivery)
          : this.payloadOf(delivery);
        this.context.counters.delivered++;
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

  private async skip(
    {packet, settle, fault}: Delivery,
    error: unknown,
  ): Promise<void> {
    const {context, publisher} = this;
    const {group} = this.options;
    context.report(error, {topic: packet.topic, id: packet.id, group});
    if (!settle) return;
    try {
      if (!isDeadLetter(packet)) {
        const attempts = fault?.attempts ?? 1;
        await sendDeadLetter(publisher, packet, {error, attempts, group});
        context.counters.deadLetters++;
      }
      settle(true);
    } catch (refusal) {
      context.report(refusal, {topic: packet.topic});
      setTimeout(settle, 1000, false).unref();
    }
  }
}

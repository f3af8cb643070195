import {BindingScope, inject, injectable} from '@loopback/core';
import {PubSubBindings, PubSubConfig, PubSubEngine} from '@loopwire/pubsub';
import {EventEmitter} from 'node:events';

type Listener = (payload: unknown) => void;

/** An engine of one's own: three methods, and `asyncIterator` comes with it. */
@injectable({scope: BindingScope.SINGLETON})
export class PubSubRepository extends PubSubEngine {
  private readonly emitter: EventEmitter;
  private readonly listeners = new Map<number, [string, Listener]>();
  private lastId = 0;

  constructor(@inject(PubSubBindings.CONFIG) readonly config: PubSubConfig) {
    super();
    this.emitter = config.eventEmitter ?? new EventEmitter();
  }

  async publish(trigger: string, payload: unknown): Promise<void> {
    this.emitter.emit(trigger, payload);
  }

  async subscribe(trigger: string, onMessage: Listener): Promise<number> {
    this.emitter.on(trigger, onMessage);
    this.listeners.set(++this.lastId, [trigger, onMessage]);
    return this.lastId;
  }

  unsubscribe(idOrTrigger: number | string): void {
    for (const [id, [trigger, listener]] of this.listeners) {
      if (idOrTrigger !== id && idOrTrigger !== trigger) continue;
      this.emitter.off(trigger, listener);
      this.listeners.delete(id);
    }
  }
}

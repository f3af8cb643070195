/** The name of an event. */
type EventName = string | symbol;
/** A function that is called with an event's arguments. */
// eslint-disable-next-line @typescript-eslint/no-explicit-any -- as in Node's types
type Listener = (...args: any[]) => void;

/** The part of Node's `EventEmitter` that the service and its users need. */
export class EventEmitter {
  private readonly listenersOf = new Map<
    EventName,
    (Listener & {listener?: Listener})[]
  >();

  /** Adds a listener. */
  on(event: EventName, listener: Listener): this {
    this.emit('newListener', event, listener);
    this.listenersOf.set(event, [...this.rawListeners(event), listener]);
    return this;
  }

  /** Adds a listener for the next time only. */
  once(event: EventName, listener: Listener): this {
    const first: Listener = (...args) => {
      this.off(event, first);
      return listener.apply(this, args);
    };
    return this.on(event, Object.assign(first, {listener}));
  }

  /** Removes a listener. */
  off(event: EventName, listener: Listener): this {
    const listeners = this.listenersOf.get(event) ?? [];
    const index = listeners.findLastIndex(
      each => each === listener || each.listener === listener,
    );
    if (index >= 0) listeners.splice(index, 1);
    return this;
  }

  /** Removes the listeners of one event, or of all. */
  removeAllListeners(event?: EventName): this {
    if (event === undefined) this.listenersOf.clear();
    else this.listenersOf.delete(event);
    return this;
  }

  /** Calls an event's listeners, and gives whether there were any. */
  emit(event: EventName, ...args: unknown[]): boolean {
    const listeners = this.rawListeners(event);
    for (const listener of listeners) listener.apply(this, args);
    return listeners.length > 0;
  }

  /** Counts an event's listeners. */
  listenerCount(event: EventName): number {
    return this.listenersOf.get(event)?.length ?? 0;
  }

  /** Gives a copy of an event's list of listeners. */
  rawListeners(event: EventName): Listener[] {
    return [...(this.listenersOf.get(event) ?? [])];
  }
}

import {localPacket, payloadOf} from '../../payloads/packets';
import type {EventEmitterLike, Packet} from '../types';

/** Our one listener for a topic, and how many subscriptions need it. */
interface Listening {
  listener(payload: unknown): void;
  users: number;
}

/** Shares messages, both ways, with a user's `EventEmitter`. */
export class EmitterBridge {
  private readonly byTopic = new Map<string, Listening>();

  constructor(
    private readonly emitter: EventEmitterLike,
    private readonly receive: (packet: Packet) => void,
    private readonly report: (error: unknown) => void,
  ) {}

  /** The emitter's own `emit` would echo to us, and stop at a listener that throws. */
  emit(packet: Packet): void {
    const own = this.byTopic.get(packet.topic)?.listener;
    for (const listener of this.emitter.rawListeners(packet.topic)) {
      if (listener === own) continue;
      try {
        const result: unknown = listener.call(this.emitter, payloadOf(packet));
        if (result instanceof Promise) result.catch(this.report);
      } catch (error) {
        this.report(error);
      }
    }
  }

  hasListeners(topic: string): boolean {
    return this.emitter.rawListeners(topic).length > 0;
  }

  listen(topic: string): void {
    const listening = this.byTopic.get(topic);
    if (listening) return void listening.users++;
    const listener = (payload: unknown): void => {
      try {
        this.receive(localPacket(topic, payload, Infinity));
      } catch (error) {
        this.report(error);
      }
    };
    this.byTopic.set(topic, {listener, users: 1});
    this.emitter.on(topic, listener);
  }

  unlisten(topic: string): void {
    const listening = this.byTopic.get(topic);
    if (!listening || --listening.users > 0) return;
    this.byTopic.delete(topic);
    this.emitter.removeListener(topic, listening.listener);
  }
}

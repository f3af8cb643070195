import type {
  Consumer,
  EngineConnection,
  GroupSpec,
  Packet,
} from '../../engines/types';
import {DONE} from '../../common/deferred';
import {ignore} from '../../errors';
import {Attachment} from './attachment';
import {asOurs} from './calls';
import {Isolation} from './isolation';
import type {AttachmentHost, Receiver, Source} from './types';

const RESTART_PAUSE = 100;

/** A receiver's place in a group. */
export class Member extends Attachment implements Source {
  private readonly isolation: Isolation;
  private consumer?: Promise<Consumer>;
  private stopping?: Promise<void>;

  constructor(
    link: AttachmentHost,
    private readonly spec: GroupSpec,
    private readonly receiver: Receiver,
  ) {
    super(link);
    this.isolation = new Isolation(link.context, receiver);
    this.enter();
  }

  stop(): Promise<void> {
    this.exit();
    this.isolation.interrupt();
    return (this.stopping ??= this.tell('stop'));
  }

  close(): Promise<void> {
    return this.tell('close');
  }

  detach(): void {
    super.detach();
    this.isolation.interrupt();
    this.consumer = undefined;
    if (this.link.engine.capabilities.durable) this.isolation.forgetWaiting();
  }

  protected async make(connection: EngineConnection): Promise<void> {
    const {link, isolation} = this;
    const wanted = (): boolean => this.consumer === consumer && !this.stopping;
    const consumer: Promise<Consumer> = connection.consume!(this.spec, {
      deliver: (packet, settle, unanswered) => {
        link.label(packet);
        const {receiver} = this.memberFor(packet);
        receiver.receive(packet, isolation.watch(settle), unanswered);
      },
      // Later, as the engine may ask before `consume` has returned.
      isolate: take => DONE.then(() => isolation.run(take, wanted)),
      lost: error => {
        if (!wanted() || link.connection !== connection) return;
        this.detach();
        const problem = asOurs(error, 'A group member was cut off');
        this.attachLater(connection, RESTART_PAUSE, problem);
      },
    });
    this.consumer = consumer;
    await consumer;
  }

  /** A named queue holds the messages of every filter that is bound to it. */
  private memberFor({topic}: Packet): Member {
    const {queue} = this.spec;
    if (!queue || this.receiver.filter.matches(topic)) return this;
    for (const other of this.link.attachments) {
      const sibling = other instanceof Member && other.spec.queue === queue;
      if (sibling && other.receiver.filter.matches(topic)) return other;
    }
    return this;
  }

  private tell(step: 'stop' | 'close'): Promise<void> {
    const {consumer} = this;
    if (!consumer) return DONE;
    return this.undo(() => consumer.then(made => made[step](), ignore));
  }
}

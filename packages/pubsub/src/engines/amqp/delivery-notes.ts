import {codeOf} from '@loopwire/core/internal';
import type {Channel, Message} from 'amqplib';
import {createHash} from 'node:crypto';
import {PubSubErrorCodes} from '../../errors';
import {DELIVERIES_HEADER} from '../stamp';
import type {LazyChannel} from './channels';
import {EXPIRING} from './names';
import {fingerprintOf} from './packets';
import {isRefusal, NOT_FOUND} from './refusals';
import type {Sender} from './sender';

const NOTE_QUEUE = {...EXPIRING, maxLength: 1};
/** A copy leaves out these headers, which route a message or are the broker's. */
const UNCOPIED = ['CC', 'BCC', 'x-delivery-count', 'x-acquired-count'];

/** What a note is about: a message, or a word for a fact about the whole queue. */
type Subject = Message | string;

/**
 * Stores a message's delivery count, although AMQP cannot edit a queued message.
 * There are two ways. Both write to `amq.default`, and give false if they may not.
 *
 * - A "note" is a queue, `<namespace>/deliveries/<hash of message and queue>`,
 *   that holds `{"v":1,"deliveries":n}`. The message keeps its place. The note
 *   goes when the message is answered, or after a week. It needs the permissions
 *   to configure and read that name.
 * - A "copy" replaces the message, and has the count in a header. It needs no
 *   other permission, but goes to the back of the queue.
 */
export class DeliveryNotes {
  private mayNote = true;
  private mayCopy = true;

  constructor(
    readonly queue: string,
    private readonly prefix: string,
    private readonly admin: LazyChannel,
    private readonly sender: Sender,
  ) {}

  get forbidden(): boolean {
    return !this.mayNote && !this.mayCopy;
  }

  /** Reading makes the note's queue, so follow it with `write` or `remove`. */
  async read(message: Subject): Promise<number | undefined> {
    const note = await this.withNote(message, async (admin, name) => {
      const {messageCount} = await admin.assertQueue(name, NOTE_QUEUE);
      const found = messageCount > 0 && (await admin.get(name));
      if (found) admin.nack(found);
      return found;
    });
    const digits =
      note && /^{"v":1,"deliveries":(\d+)}$/.exec(`${note.content}`);
    return digits ? Number(digits[1]) : undefined;
  }

  async write(message: Subject, deliveries: number): Promise<boolean> {
    const name = await this.withNote(message, async (admin, queue) => {
      await admin.assertQueue(queue, NOTE_QUEUE);
      return queue;
    });
    if (!name) return false;
    const body = Buffer.from(JSON.stringify({v: 1, deliveries}));
    if (await this.send(name, body, {persistent: true})) return true;
    await this.remove(message);
    this.mayNote = this.mayCopy;
    return false;
  }

  async remove(message: Subject): Promise<void> {
    await this.withNote(message, (admin, name) => admin.deleteQueue(name));
  }

  /** The copy keeps the routing key, on which any consumer of the queue may rely. */
  async copy(message: Message, deliveries: number): Promise<boolean> {
    const {fields, properties, content} = message;
    if (!this.mayCopy || (await this.namesOtherQueue(fields.routingKey))) {
      return false;
    }
    const headers = {...properties.headers, [DELIVERIES_HEADER]: deliveries};
    for (const name of UNCOPIED) Reflect.deleteProperty(headers, name);
    // The broker accepts a `userId` only from that user. BCC routes the copy.
    const copy = {...properties, headers, userId: undefined, BCC: this.queue};
    return this.send(fields.routingKey, content, copy);
  }

  /** The default exchange would also route the copy to a queue named `key`. */
  private async namesOtherQueue(key: string): Promise<boolean> {
    if (key === this.queue) return false;
    return this.admin
      .alone(admin => admin.checkQueue(key))
      .then(
        () => true,
        error => codeOf(error) !== NOT_FOUND,
      );
  }

  private async send(
    ...args: Parameters<Sender['sendDirect']>
  ): Promise<boolean> {
    try {
      return await this.sender.sendDirect(...args);
    } catch (error) {
      if (codeOf(error) === PubSubErrorCodes.REFUSED) this.mayCopy = false;
      return false;
    }
  }

  private async withNote<T>(
    message: Subject,
    action: (admin: Channel, name: string) => Promise<T>,
  ): Promise<T | undefined> {
    if (!this.mayNote) return undefined;
    const hash = createHash('sha256').update(
      (typeof message === 'string' ? message : fingerprintOf(message)) +
        this.queue,
    );
    const name = this.prefix + hash.digest('hex').slice(0, 32);
    try {
      return await this.admin.alone(admin => action(admin, name));
    } catch (error) {
      if (isRefusal(error)) this.mayNote = false;
      return undefined;
    }
  }
}

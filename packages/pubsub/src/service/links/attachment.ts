import type {EngineConnection} from '../../engines/types';
import {Deferred} from '../../common/deferred';
import {PartialOutageError} from '../../errors';
import {isTransient, Operation} from './calls';
import type {Attachable, AttachmentHost} from './types';

const RETRY_PAUSE = 5000;

/** Something at the broker that each new connection has to make again. */
export abstract class Attachment implements Attachable {
  problem?: Error;
  protected acknowledged = false;
  private acknowledgement = new Deferred();
  private everAcknowledged = false;
  private timer?: NodeJS.Timeout;

  constructor(readonly link: AttachmentHost) {}

  get ready(): Promise<void> {
    return this.acknowledgement.promise;
  }

  protected abstract make(connection: EngineConnection): Promise<void>;

  /** Never rejects: a refusal goes to `ready`, or later is reported. */
  async attach(connection: EngineConnection): Promise<void> {
    const {link} = this;
    if (!this.wants(connection)) return;
    try {
      await link.calls.add(
        'subscribe',
        () => this.make(connection),
        connection,
      );
      if (!this.wants(connection)) return;
      this.problem = undefined;
      this.acknowledged = this.everAcknowledged = true;
      this.acknowledgement.resolve();
    } catch (error) {
      if (!this.wants(connection)) return;
      const partial = error instanceof PartialOutageError;
      if (isTransient(error) && !partial) {
        link.drop(connection, error);
      } else if (partial || this.everAcknowledged) {
        this.attachLater(connection, RETRY_PAUSE, error as Error);
      } else {
        this.acknowledgement.reject(error);
      }
    }
  }

  detach(): void {
    clearTimeout(this.timer);
    if (this.acknowledged) this.acknowledgement = new Deferred();
    this.acknowledged = false;
  }

  protected attachLater(
    connection: EngineConnection,
    pause: number,
    problem: Error,
  ): void {
    this.problem = problem;
    this.timer = setTimeout(() => void this.attach(connection), pause);
    this.link.context.report(problem);
  }

  protected enter(): void {
    const {attachments, connection} = this.link;
    attachments.add(this);
    if (connection) void this.attach(connection);
  }

  protected exit(): void {
    clearTimeout(this.timer);
    this.link.attachments.delete(this);
  }

  /** Undoes something on this connection. A lost one has undone it already. */
  protected async undo(operation: Operation<void>): Promise<void> {
    const {link} = this;
    const {connection} = link;
    if (!connection) return;
    try {
      await link.calls.add('unsubscribe', operation, connection);
    } catch (error) {
      if (isTransient(error)) link.drop(connection, error);
      else if (link.connection) link.context.report(error);
    }
  }

  private wants(connection: EngineConnection): boolean {
    const {link} = this;
    return link.connection === connection && link.attachments.has(this);
  }
}

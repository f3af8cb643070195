import type {Channel} from 'amqplib';
import {ignore} from '../../errors';

/** A channel that is opened when needed, and again after the broker closes it. */
export class LazyChannel<C extends Channel = Channel> {
  /** The one that is open now. */
  current?: C;
  private opening?: Promise<C>;
  private turn: Promise<unknown> = Promise.resolve();

  constructor(
    private readonly open: () => Promise<C>,
    private readonly onError: (error: unknown) => void = ignore,
  ) {}

  /** Keeps the order of calls. */
  use<T>(action: (channel: C) => T | Promise<T>): T | Promise<T> {
    if (this.current) return action(this.current);
    return (this.opening ??= this.reopen()).then(action);
  }

  /** Waits for earlier calls, so that a refusal takes no other with it. */
  alone<T>(action: (channel: C) => Promise<T>): Promise<T> {
    const result = this.turn.then(() => this.use(action));
    this.turn = result.catch(ignore);
    return result;
  }

  async close(): Promise<void> {
    await this.current?.close();
  }

  private reopen(): Promise<C> {
    const opening = this.open();
    const forget = (): void => {
      if (this.opening === opening) this.current = this.opening = undefined;
    };
    opening.then(channel => {
      this.current = channel;
      channel.on('close', forget).on('error', error => {
        forget();
        this.onError(error);
      });
    }, forget);
    return opening;
  }
}

import {modelsError} from '../errors';
import {Context} from '../service/context';

const MAX_TOPICS = 1000;

/** Reports changes that were given up: one failure for each run of them. */
export class Losses {
  private topics: string[] = [];
  private why = '';
  private cause: unknown;

  constructor(private readonly context: Context) {}

  add(topic: string, why: string, cause?: unknown): void {
    this.context.counters.lost++;
    if (why !== this.why || this.topics.length >= MAX_TOPICS) this.report();
    if (this.topics.length === 0) queueMicrotask(() => this.report());
    this.topics.push(topic);
    this.why = why;
    this.cause = cause;
  }

  report(): void {
    const {topics, why, cause} = this;
    if (topics.length === 0) return;
    this.topics = [];
    const message = `Committed changes will not be published (${topics.length}, from ${topics[0]}): ${why}`;
    this.context.report(modelsError('CHANGES_LOST', message, cause), {topics});
  }
}

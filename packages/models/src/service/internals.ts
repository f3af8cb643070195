import {
  createFailureReporter,
  FailureReporter,
  OutboxSender,
  OutgoingKind,
} from '@loopwire/core/internal';
import type {EventEmitter} from 'node:events';
import {Settings} from './options';

/** What a `ModelsService` shares with its feed, outboxes and backend. */
export class ModelsInternals {
  readonly counters = {
    changes: 0,
    published: 0,
    retries: 0,
    lost: 0,
    invalidations: 0,
    requests: 0,
    refusals: 0,
    failures: 0,
  };
  readonly outboxCounters = {relayed: 0, duplicates: 0};
  readonly report: FailureReporter;

  constructor(
    readonly events: EventEmitter,
    readonly settings: Settings,
  ) {
    const report = createFailureReporter(events, 'models');
    this.report = (error, detail) => {
      this.counters.failures++;
      report(error, detail);
    };
  }

  /** The service that takes this kind of outbox row, if the application has it. */
  async sender(kind: OutgoingKind): Promise<OutboxSender | undefined> {
    const {pubsub: message, callback, cache: invalidation} = this.settings;
    const get = {message, callback, invalidation}[kind];
    const service = (await get?.()) as OutboxSender | undefined;
    return service?.relay ? service : undefined;
  }
}

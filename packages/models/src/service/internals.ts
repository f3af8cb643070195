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
  private resolved?: {given: unknown[]; senders: unknown[]};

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

  /** The services whose sends go to the outbox. It gives a promise only when they have changed. */
  senders(): unknown[] | Promise<unknown[]> {
    const {resolved, settings} = this;
    const given = [
      settings.pubsub(),
      settings.callback?.(),
      settings.cache?.(),
    ];
    if (resolved?.given.every((each, index) => each === given[index]))
      return resolved.senders;
    return Promise.all(given).then(senders => {
      this.resolved = {given, senders};
      return senders;
    });
  }

  /** The service that takes this kind of outbox row, if the application has it. */
  async sender(kind: OutgoingKind): Promise<OutboxSender | undefined> {
    const {pubsub: message, callback, cache: invalidation} = this.settings;
    const get = {message, callback, invalidation}[kind];
    const service = (await get?.()) as OutboxSender | undefined;
    return service?.relay ? service : undefined;
  }
}

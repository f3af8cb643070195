import type {
  FailureReporter,
  OutboxSender,
  OutgoingKind,
} from '@loopwire/core/internal';
import type {PubSubService} from '@loopwire/pubsub';
import {CacheLike} from '../types';
import {Settings} from './options';

export class Counters {
  changes = 0;
  published = 0;
  retries = 0;
  lost = 0;
  invalidations = 0;
  requests = 0;
  refusals = 0;
  failures = 0;
}

/** What a `ModelsService` shares with its feed, outboxes and backend. */
export interface ModelsInternals {
  settings: Settings;
  counters: Counters;
  outboxCounters: {relayed: number; duplicates: number};
  report: FailureReporter;
  pubsub(): PubSubService | Promise<PubSubService>;
  cache(): CacheLike | undefined | Promise<CacheLike | undefined>;
  /** The service that takes this kind of outbox row, if the application has it. */
  sender(kind: OutgoingKind): Promise<OutboxSender | undefined>;
  /** Returns a function that emits `timing`, if anyone listens. */
  time(operation: string): (() => void) | undefined;
}

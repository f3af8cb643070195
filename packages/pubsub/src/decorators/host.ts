import {Application} from '@loopback/core';
import {FailureReporter} from '@loopwire/core/internal';
import {PubSubService} from '../service';

/** What the parts that serve the decorators share. */
export interface Host {
  app: Application;
  service: PubSubService;
  /** Emits the service's `failure` event. */
  report: FailureReporter;
  /** Milliseconds. */
  drainTimeout: number;
}

import type {BindingAddress} from '@loopback/core';
import type {Duration} from '@loopwire/core';

/** The part of a `DefaultCrudRepository` of `EventLog` that the log uses. */
export interface EventLogRepositoryLike {
  find: Function;
  create: Function;
  createAll: Function;
  deleteAll: Function;
}

/** A repository of `EventLog`, its class, or its binding key. */
export type EventLogSource =
  | EventLogRepositoryLike
  | BindingAddress
  | (new (...args: never[]) => EventLogRepositoryLike);

export interface EventLogOptions {
  repository: EventLogSource;
  /** How long a message is kept; 0 is for ever. Default 1 day. */
  retention?: Duration;
}

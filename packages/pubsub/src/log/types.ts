import type {BindingAddress} from '@loopback/core';
import type {Duration} from '@loopwire/core';

/** The part of a `DefaultCrudRepository` of `EventLog` that the log uses. */
export interface EventLogRepositoryLike {
  /** Reads rows. */
  find: Function;
  /** Inserts one row. */
  create: Function;
  /** Inserts several rows. */
  createAll: Function;
  /** Removes expired rows. */
  deleteAll: Function;
}

/** A repository of `EventLog`, its class, or its binding key. */
export type EventLogSource =
  | EventLogRepositoryLike
  | BindingAddress
  | (new (...args: never[]) => EventLogRepositoryLike);

/** The long form of the component's `log` option. */
export interface EventLogOptions {
  /** Where the messages are stored. */
  repository: EventLogSource;
  /** How long a message is kept; 0 is for ever. Default 1 day. */
  retention?: Duration;
}

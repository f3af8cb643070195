import type {Capabilities} from '../engines/types';
import type {PubSubServiceOptions} from '../service/types';

export interface EngineSuiteOptions {
  /** What the engine declares. It decides which tests apply. */
  capabilities: Capabilities;
  /** Called for each service of a test. They must reach the same broker. */
  options(): PubSubServiceOptions;
  /** Kills the broker and starts it again. Without it that test is left out. */
  restartBroker?(): Promise<void>;
}

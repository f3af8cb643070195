export {InProcessEngine} from '../engines/in-process/in-process.engine';
export {
  Capabilities,
  Consumer,
  Engine,
  EngineConnection,
  EngineHost,
  GroupListener,
  GroupSpec,
  History,
  Packet,
  SendOptions,
} from '../engines/types';
export {PubSubErrorCodes} from '../errors';
export {PubSubService} from './pubsub.service';
export {withFilter} from './subscriptions/with-filter';
export {
  Authorize,
  IteratorOptions,
  Message,
  MessageHandler,
  PublishOptions,
  PubSubIterator,
  PubSubServiceOptions,
  PubSubStats,
  RequestOptions,
  RespondOptions,
  SubscribeOptions,
} from './types';

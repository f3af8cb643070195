export {eventStream} from './decorators/event-stream.decorator';
export {
  getPubSubMetadata,
  publish,
  PUBSUB_METADATA_KEY,
} from './decorators/publish.decorator';
export {subscribe} from './decorators/subscribe.decorator';
export {parseKeyValueTopic} from './key-value-topic';
export {PubSubBindings} from './keys';
export {EventLog} from './log/event-log.model';
export {PubSubComponent} from './pubsub.component';
export {
  Capabilities,
  Consumer,
  DeadLetter,
  DeadLetterQuery,
  Engine,
  EngineConnection,
  EngineHost,
  GroupAddress,
  GroupInspector,
  GroupListener,
  GroupSpec,
  GroupState,
  GroupStatus,
  History,
  InProcessEngine,
  IteratorOptions,
  KeptLetter,
  Message,
  MessageHandler,
  Packet,
  PublishOptions,
  PubSubErrorCodes,
  PubSubIterator,
  PubSubService,
  PubSubServiceOptions,
  PubSubStats,
  RequestOptions,
  RespondOptions,
  SendOptions,
  SubscribeOptions,
  withFilter,
} from './service';
export {PubSubAsyncIterator} from './strategy/pubsub-async-iterator';
export {PubSubEngine} from './strategy/pubsub-engine';
export {PubSubStrategyProvider} from './strategy/pubsub-strategy.provider';
export {
  EventStreamOptions,
  PublishDecoratorOptions,
  PubSubComponentOptions,
  PubSubConfig,
  PubSubConfigFn,
  PubSubIterableFn,
  PubSubMetadata,
  PubSubPublishFn,
  PubSubStrategy,
  PubSubSubscribeFn,
  PubSubUnsubscribeFn,
  SubscribeDecoratorOptions,
} from './types';

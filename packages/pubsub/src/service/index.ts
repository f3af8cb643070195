export {InProcessEngine} from '../engines/in-process/in-process.engine';
export * from '../engines/types';
export {PubSubErrorCodes} from '../errors';
export {PubSubService} from './pubsub.service';
export {withFilter} from './subscriptions/with-filter';
export * from './types';

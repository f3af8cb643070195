// SHIM
export {usesDefaultStrategy} from './pubsub-strategy.provider';

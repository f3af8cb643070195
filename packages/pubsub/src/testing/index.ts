export {testPubSubEngine} from './engine-suite';
export {EngineSuiteOptions} from './harness';

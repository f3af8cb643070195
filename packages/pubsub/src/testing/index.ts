export {describeEngine} from './describe-engine';
export {EngineUnderTest} from './types';

export {responseFieldsOf} from '@loopwire/core/http'; // SHIM
export {responseFieldOf} from './taps/request.tap'; // SHIM

// For Loopwire's own packages, which pin this one exactly. Not public API.
export {isSafe, overridesMethod} from './methods';
export {sendToPeer} from './peers';
export {
  beforeResponse,
  filterBody,
  hasAnswered,
  hasPlainEnd,
  wrapEndFirst,
} from './response-end';

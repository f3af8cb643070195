// For Loopwire's own packages, which pin this one exactly. Not public API.
export {
  drainUploadBeforeClose,
  onResponseClosed,
  writeInformational,
} from './client-socket';
export {EVENT_STREAM_TYPE, EventStreamWriter} from './event-stream';
export {isSafe, overridesMethod} from './methods';
export {sendToPeer} from './peers';
export {
  beforeResponse,
  filterBody,
  hasAnswered,
  hasPlainEnd,
  wrapEndFirst,
} from './response-end';

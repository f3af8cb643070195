// For Loopwire's own packages, which pin this one exactly. Not public API.
export {toMillis} from './duration';
export {codeOf, driverError, messageOf} from './errors';
export {asReceived, isStream, lookUp} from './expressions/evaluate';
export {parseExpression} from './expressions/parse';
export * from './libraries';
export {areSame, copyOfData, isPlainObject} from './objects';
export {redact, show} from './redact';
export * from './service/drivers';
export * from './service/events';
export * from './service/options';
export {is} from './service/rules';
export {joinUrl} from './service/server-url';
export * from './service/unit-of-work';
export {isBlank, trim, unquote} from './setting-text';
export type {LabelledGauges} from './service/labelled-gauges';

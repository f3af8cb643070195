export {Duration, parseDuration} from './duration';
export {ErrorCodes, LoopwireError} from './errors';
export {decodeTopicLevel, encodeTopicLevel} from './expressions/encode';
export {ExpressionSyntaxError} from './expressions/parse';
export {Template, TemplateTarget} from './expressions/template';
export {Exchange, ExchangeMessage, Expression} from './expressions/types';
export {Health, Service} from './service/types';

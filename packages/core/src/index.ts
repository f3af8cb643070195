export {Duration, parseDuration} from './duration';
export {ErrorCodes, LoopwireError} from './errors';
export {ExpressionSyntaxError} from './expressions/parse';
export {
  decodeTopicLevel,
  encodeTopicLevel,
  Template,
  TemplateTarget,
} from './expressions/template';
export {Exchange, ExchangeMessage, Expression} from './expressions/types';
export {Health, Service} from './service/types';

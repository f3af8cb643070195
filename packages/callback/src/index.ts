export {CallbackComponent} from './callback.component';
export {callback, getCallbackMetadata} from './callback.decorator';
export {
  isRuntimeExpression,
  resolvePayload,
  resolveTriggerName,
  sanitizeObjKeys,
  TriggerData,
} from './compatibility';
export {
  CallbackTransport,
  Delivery,
  DeliveryAttempt,
  DeliveryStatus,
} from './deliveries/record';
export {CallbackErrorCodes} from './errors';
export {CALLBACK_METADATA_KEY, CallbackBindings} from './keys';
export {CallbackStrategyProvider} from './sequence/callback-strategy.provider';
export {CallbackService} from './service/callback.service';
export {
  CallbackEvents,
  CallbackServiceOptions,
  CallbackStats,
  DeliveryFilter,
  DeliveryRequest,
} from './service/types';
export {
  CallbackCheckFn,
  CallbackComponentOptions,
  CallbackMetadata,
  CallbackObject,
  CallbackOptions,
  CallbackResolveFn,
  CallbackStrategy,
  CheckCallbackFn,
  Packet,
  ResolveCallbackFn,
} from './types';
export {WebhookSecret} from './webhooks/signature';
export {verifyWebhook} from './webhooks/verify';

import {inject, Provider} from '@loopback/core';
import {Request, RestBindings} from '@loopback/rest';
import {
  CallbackBindings,
  CallbackMetadata,
  CallbackStrategy,
  resolvePayload,
  resolveTriggerName,
} from '@loopwire/callback';

export class CallbackStrategyProvider implements Provider<
  CallbackStrategy | undefined
> {
  constructor(
    @inject(CallbackBindings.METADATA)
    private readonly metadata: CallbackMetadata | undefined,
    @inject(RestBindings.Http.REQUEST) private readonly request: Request,
  ) {}

  value(): CallbackStrategy | undefined {
    if (!this.metadata) return undefined;
    const {name, expression, method} = this.metadata;
    const data = {
      usedPayload: this.request.body,
      usedParams: this.request.query,
      usedRequestOptions: {method: this.request.method},
    };
    return {
      checkCallback: async () => ({
        [expression]: {[method]: {operationId: name}},
      }),
      resolveCallback: async (_callback, result) => ({
        topic: resolveTriggerName(name, expression, data, result),
        payload: resolvePayload(name, result, 'object'),
      }),
    };
  }
}

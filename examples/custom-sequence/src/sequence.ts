import {inject} from '@loopback/core';
import {
  FindRoute,
  InvokeMethod,
  ParseParams,
  Reject,
  RequestContext,
  Send,
  SequenceActions,
  SequenceHandler,
} from '@loopback/rest';
import {CacheBindings, CacheCheckFn, CacheSetFn} from '@loopwire/cache';
import {
  CallbackBindings,
  CallbackCheckFn,
  CallbackResolveFn,
} from '@loopwire/callback';
import {PubSubBindings, PubSubPublishFn} from '@loopwire/pubsub';

export class CustomSequence implements SequenceHandler {
  constructor(
    @inject(SequenceActions.FIND_ROUTE) private findRoute: FindRoute,
    @inject(SequenceActions.PARSE_PARAMS) private parseParams: ParseParams,
    @inject(SequenceActions.INVOKE_METHOD) private invoke: InvokeMethod,
    @inject(SequenceActions.SEND) private send: Send,
    @inject(SequenceActions.REJECT) private reject: Reject,
    @inject(CacheBindings.CACHE_CHECK_ACTION) private checkCache: CacheCheckFn,
    @inject(CacheBindings.CACHE_SET_ACTION) private setCache: CacheSetFn,
    @inject(CallbackBindings.CALLBACK_CHECK)
    private checkCallback: CallbackCheckFn,
    @inject(CallbackBindings.CALLBACK_RESOLVE)
    private resolveCallback: CallbackResolveFn,
    @inject(PubSubBindings.PUBSUB_PUBLISH) private publish: PubSubPublishFn,
  ) {}

  async handle(context: RequestContext): Promise<void> {
    const {request, response} = context;
    try {
      const route = this.findRoute(request);
      const args = await this.parseParams(request, route);

      const hit = await this.checkCache(request);
      if (hit) return this.send(response, hit.data);

      const result = await this.invoke(route, args);

      const callback = await this.checkCallback(request, response);
      if (callback) {
        const {topic, payload} = await this.resolveCallback(callback, result);
        await this.publish(topic, payload);
      }

      this.send(response, result);
      // This action never rejects.
      void this.setCache(request, result);
    } catch (error) {
      this.reject(context, error as Error);
    }
  }
}

import {inject, LifeCycleObserver, lifeCycleObserver} from '@loopback/core';
import {
  CallbackBindings,
  CallbackService,
  Delivery,
  DeliveryAttempt,
} from '@loopwire/callback';
import {PubSubBindings, PubSubService} from '@loopwire/pubsub';

/** Publishes each attempt, so that the home page sees those of any instance. */
@lifeCycleObserver()
export class WebhookAttemptsObserver implements LifeCycleObserver {
  constructor(
    @inject(CallbackBindings.SERVICE)
    private readonly callbacks: CallbackService,
    @inject(PubSubBindings.SERVICE) private readonly pubsub: PubSubService,
  ) {}

  init(): void {
    this.callbacks.on('attempt', (delivery, attempt) =>
      this.announce(delivery, attempt),
    );
  }

  private announce({id, transport}: Delivery, attempt: DeliveryAttempt): void {
    if (transport !== 'webhook') return;
    const {number, statusCode, error, retryAt} = attempt;
    const summary = {id, number, statusCode, delivered: !error, retryAt};
    // Only for show: `deliveries()` has the record, whatever the broker does.
    this.pubsub.publish('webhooks/attempts', summary).catch(() => {});
  }
}

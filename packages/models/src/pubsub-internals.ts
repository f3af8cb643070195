/** The `@internal` members of `PubSubService` that this package uses. */
interface PubSubInternals {
  maxPayloadBytes: number;
  templates: {add(template: string): void};
  drain(subscriptions: number[]): Promise<void>;
}

export function internalsOf(pubsub: object): PubSubInternals {
  return pubsub as PubSubInternals;
}

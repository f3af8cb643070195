import {Application} from '@loopback/core';
import {
  Response,
  RestBindings,
  SendProvider,
  writeResultToResponse,
} from '@loopback/rest';

/** Is shown what is about to be sent, and gives whether it has sent it. */
export interface Sender {
  send(value: unknown): boolean;
}

// Express makes a new property on a response cost several times this.
const senders = new WeakMap<Response, Sender>();

/**
 * Replaces LoopBack's own `send` with one that also knows a stored body. An
 * application's own `send` is left alone, and is given parsed results.
 */
export function installSend(app: Application): void {
  const key = RestBindings.SequenceActions.SEND;
  const bound = app.getBinding(key, {optional: true});
  if (bound?.source?.value === SendProvider) app.bind(key).to(send);
}

export function beforeSend(response: Response, sender: Sender): void {
  senders.set(response, sender);
}

function send(response: Response, value: unknown): void {
  const sender = senders.get(response);
  if (sender) senders.delete(response);
  if (!sender?.send(value)) writeResultToResponse(response, value);
}

import {Application} from '@loopback/core';
import {
  Response,
  RestBindings,
  SendProvider,
  writeResultToResponse,
} from '@loopback/rest';
import {Plan} from '../decorators/plan';
import {Result} from './result';

const HANDED = Symbol('loopwire.cache.handed');

interface Handed {
  plan: Plan;
  result: Result;
  body: Buffer;
}

type Tracked = Response & {[HANDED]?: Handed};

/**
 * Replaces LoopBack's own `send` with one that also knows a stored body. An
 * application's own `send` is left alone, and is given parsed results.
 */
export function installSend(app: Application): void {
  const key = RestBindings.SequenceActions.SEND;
  const bound = app.getBinding(key, {optional: true});
  if (bound?.source?.value === SendProvider) app.bind(key).to(send);
}

/** Notes that `result`, if it reaches `send` unread, is `body`. */
export function handOut(response: Tracked, handed: Handed): unknown {
  response[HANDED] = handed;
  return handed.result.value;
}

function send(response: Tracked, value: unknown): void {
  const handed = response[HANDED];
  if (handed) {
    const {plan, result, body} = handed;
    plan.resultUnread = result.unread && result.value === value;
    if (plan.resultUnread && result.lazy && !response.headersSent) {
      response.setHeader('Content-Type', 'application/json');
      response.end(body);
      return;
    }
  }
  writeResultToResponse(response, value);
}

import {Context, InvocationContext, isPromiseLike} from '@loopback/core';
import {ErrorCodes, LoopwireError} from '@loopwire/core';
import {DataSource, DataSourceHooks, OwnedCall} from '@loopwire/core/data';
import {within} from '@loopwire/core/internal';
import {beforeResponse} from '@loopwire/core/http';
import {boundValue} from '@loopwire/core/loopback';
import type {Message} from '@loopwire/pubsub';
import type {ServerResponse} from 'node:http';
import {keys} from '../keys';
import type {ModelsService} from '../service/models.service';
import {Declaration} from './declarations';
import {Unit} from './unit';

/** The source of an invocation that `@subscribe` makes. `consumer` is set for a group. */
interface MessageSource {
  value: Message;
  consumer?: string;
}

/** Each service by its binding's source, which spares each call a resolution. */
const services = new WeakMap<object, ModelsService>();

/** A singleton's call has no `request`. */
export type TransactionalCall = Partial<OwnedCall> & {transactional: string};

/** Runs a method in the transaction that is open on its datasource, or in a new one. */
export async function invokeInTransaction(
  {key, isolationLevel, timeout}: Declaration,
  call: TransactionalCall,
  context: Context,
  work: () => unknown,
  invocation?: InvocationContext,
): Promise<unknown> {
  const label = call.transactional;
  const found = context.getValueOrPromise<DataSource>(key);
  const dataSource = (isPromiseLike(found) ? await found : found)!;
  const outer = Unit.on(DataSourceHooks.of(dataSource).database);
  if (outer?.isOpen) return outer.join(work);
  const maker = context.getBinding(keys.SERVICE, {optional: true})?.source;
  if (!maker) {
    const message = `@transactional on ${label} needs app.component(ModelsComponent)`;
    throw new LoopwireError(ErrorCodes.UNSUPPORTED, message);
  }
  if (!services.has(maker))
    services.set(maker, await context.get(keys.SERVICE));
  const service = services.get(maker)!;
  const {database, outbox} = within(`@transactional on ${label}`, () =>
    service.enlist(dataSource),
  );
  const senders = outbox && service.senders();
  const source = invocation?.source;
  const response =
    source?.type === 'route'
      ? boundValue<ServerResponse>(context, 'rest.http.response')
      : undefined;
  const isHandler = source?.type === 'route' || source?.type === 'pubsub';
  const {consumer, value: message} = (source ?? {}) as Partial<MessageSource>;
  const unit = new Unit({
    database,
    outbox,
    senders: isPromiseLike(senders) ? await senders : senders,
    label,
    invocation,
    openingCall: {isHandler, ...call},
    isolationLevel,
    timeout,
    // A group's handler must already bear being run again.
    isRepeatable: !!consumer,
    hasFailed: response && (() => response.statusCode >= 400),
  });
  if (response) return answerAfter(response, unit.run(work));
  if (!consumer || !outbox) return unit.run(work);
  // The inbox lets a group handle each message once, however often it is delivered.
  const identity = [consumer, message!.topic, message!.id];
  return unit.run(async () =>
    (await outbox.receive(identity, unit.transaction)) ? work() : undefined,
  );
}

/** Holds back a response that the method sends itself, and aborts it if the commit fails. */
function answerAfter(
  response: ServerResponse,
  outcome: Promise<unknown>,
): Promise<unknown> {
  let released = false;
  const release = (): void => void (released = true);
  outcome.then(release, release);
  // Do not hold back a piped stream: the method waits for it, even if it is empty.
  response.once('pipe', release);
  beforeResponse(response, () =>
    released || response.headersSent || response.statusCode >= 400
      ? undefined
      : outcome,
  );
  return outcome;
}

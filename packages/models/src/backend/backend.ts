import {ErrorCodes, LoopwireError} from '@loopwire/core';
import {withTimeout} from '@loopwire/core/async';
import {show, startTiming} from '@loopwire/core/internal';
import type {Message} from '@loopwire/pubsub';
import {modelsError} from '../errors';
import {internalsOf} from '../pubsub-internals';
import {ModelsInternals} from '../service/internals';
import {WireReply} from '../wire';
import {Call, ExposedRepository} from './exposed';
import {describeError, readRequest, statusOf} from './messages';
import {Crud} from './operations';

async function principalOf(
  authenticate: (token: string | undefined) => unknown,
  token: string | undefined,
): Promise<unknown> {
  let cause: unknown;
  try {
    const principal: unknown = await authenticate(token);
    if (principal) return principal;
  } catch (error) {
    if ((error as {statusCode?: number} | undefined)?.statusCode) throw error;
    cause = error;
  }
  const problem = token === undefined ? 'is missing' : 'was refused';
  throw modelsError('UNAUTHENTICATED', `The token ${problem}`, cause);
}

/** Answers the broker's requests for the exposed repository methods. */
export class Backend {
  private readonly models = new Map<string, ExposedRepository>();
  private subscription?: number;
  private maxPayloadBytes = Infinity;

  constructor(private readonly internals: ModelsInternals) {}

  expose(exposed: ExposedRepository): void {
    const other = this.models.get(exposed.name)?.repository.constructor;
    if (other && other !== exposed.repository.constructor) {
      const message = `the model ${exposed.name} is already exposed through ${other.name}`;
      throw new LoopwireError(ErrorCodes.INVALID_ARGUMENT, message);
    }
    this.models.set(exposed.name, exposed);
  }

  async start(): Promise<void> {
    if (this.models.size === 0 || this.subscription !== undefined) return;
    const {prefix, queue, concurrency} = this.internals.settings;
    const pubsub = await this.internals.settings.pubsub();
    this.maxPayloadBytes = internalsOf(pubsub).maxPayloadBytes;
    this.subscription = await pubsub.respond<Buffer>(
      `${prefix}/request/#`,
      (_body, message) => this.answer(message),
      {
        queue: queue ?? prefix.replaceAll('/', '.'),
        concurrency,
        raw: true,
        defer: true,
      },
    );
  }

  async stop(millis: number): Promise<void> {
    const {subscription, internals} = this;
    if (subscription === undefined) return;
    this.subscription = undefined;
    const pubsub = await internals.settings.pubsub();
    const drained = internalsOf(pubsub).drain([subscription]);
    await withTimeout(drained, millis, 'Finishing the requests in hand').catch(
      internals.report,
    );
  }

  private async answer({topic, payload}: Message<Buffer>): Promise<WireReply> {
    const {internals} = this;
    const stopTiming = startTiming(internals.events, 'request');
    internals.counters.requests++;
    let exposed: ExposedRepository | undefined;
    try {
      const {prefix, authenticate, authorize} = internals.settings;
      const request = readRequest(prefix, topic, payload);
      const principal =
        authenticate && (await principalOf(authenticate, request.token));
      exposed = this.models.get(request.model);
      if (!exposed) {
        const message = `No model ${show(request.model)} is exposed`;
        throw modelsError('UNKNOWN_MODEL', message);
      }
      const call = exposed.prepare(request);
      if (authorize ?? call.included.length > 0) {
        await this.authorizeCall(principal, exposed.name, call);
      }
      const {repository, forPrincipal} = exposed;
      const isPersonal = forPrincipal && principal !== undefined;
      const target = isPersonal ? await forPrincipal(principal) : repository;
      const data = await call.run(target as Crud, principal);
      const reply = {err: null, data: data ?? null};
      this.checkSize(reply);
      return reply;
    } catch (error) {
      if (statusOf(error) < 500) internals.counters.refusals++;
      else internals.report(error, {topic});
      return {err: describeError(error, exposed?.shape), data: null};
    } finally {
      stopTiming?.();
    }
  }

  private async authorizeCall(
    principal: unknown,
    name: string,
    call: Call,
  ): Promise<void> {
    const {authorize} = this.internals.settings;
    const check = async (
      model: string,
      method: string,
      args: unknown[],
    ): Promise<void> => {
      if (!authorize) return;
      const answer: unknown = await authorize({principal, model, method, args});
      if (answer === true) return;
      throw modelsError('FORBIDDEN', `${model}.${method} is not allowed`);
    };
    for (const args of call.argumentLists) await check(name, call.method, args);
    for (const {model, scope} of call.included) {
      if (!this.models.get(model)?.standard.has('find')) {
        const message = `To be included, ${model} must expose "find"`;
        throw modelsError('FORBIDDEN', message);
      }
      await check(model, 'find', [scope]);
    }
  }

  // Pubsub would refuse a large reply too, but not in the wire format.
  private checkSize(reply: WireReply): void {
    const {maxPayloadBytes} = this;
    const size = Buffer.byteLength(JSON.stringify(reply));
    if (size <= maxPayloadBytes) return;
    throw modelsError(
      'REPLY_TOO_LARGE',
      `The call was made, but its result has ${size} bytes and "maxPayloadBytes" is ${maxPayloadBytes}. Use "limit" or "fields"`,
    );
  }
}

import {ErrorCodes, LoopwireError} from '@loopwire/core';
import {withTimeout} from '@loopwire/core/async';
import {show} from '@loopwire/core/internal';
import type {Message} from '@loopwire/pubsub';
import {modelsError} from '../errors';
import {internalsOf} from '../pubsub-internals';
import {Repository} from '../schema/types';
import {ModelsInternals} from '../service/internals';
import {WireReply} from '../wire';
import {Call, ExposedRepository, ForPrincipal} from './exposed';
import {describeError, readRequest, statusOf} from './messages';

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

  expose(
    repository: Repository,
    methods: string[],
    forPrincipal?: ForPrincipal,
  ): void {
    const exposed = new ExposedRepository(repository, methods, forPrincipal);
    const other = this.models.get(exposed.name)?.repository.constructor;
    if (other && other !== repository.constructor) {
      const message = `the model ${exposed.name} is already exposed through ${other.name}`;
      throw new LoopwireError(ErrorCodes.INVALID_ARGUMENT, message);
    }
    this.models.set(exposed.name, exposed);
  }

  async start(): Promise<void> {
    if (this.models.size === 0 || this.subscription !== undefined) return;
    const {prefix, queue, concurrency} = this.internals.settings;
    const pubsub = await this.internals.pubsub();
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
    const pubsub = await internals.pubsub();
    const drained = internalsOf(pubsub).drain([subscription]);
    await withTimeout(drained, millis, 'Finishing the requests in hand').catch(
      internals.report,
    );
  }

  private async answer({topic, payload}: Message<Buffer>): Promise<WireReply> {
    const {internals} = this;
    const stopTiming = internals.time('request');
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
      const reply = {err: null, data: (await call.run(principal)) ?? null};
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
    for (const args of call.argumentLists) {
      await this.authorize(principal, name, call.method, args);
    }
    for (const {model, scope} of call.included) {
      if (!this.models.get(model)?.allowsFind()) {
        const message = `To be included, ${model} must expose "find"`;
        throw modelsError('FORBIDDEN', message);
      }
      await this.authorize(principal, model, 'find', [scope]);
    }
  }

  private async authorize(
    principal: unknown,
    model: string,
    method: string,
    args: unknown[],
  ): Promise<void> {
    const {authorize} = this.internals.settings;
    if (!authorize) return;
    const answer: unknown = await authorize({principal, model, method, args});
    if (answer === true) return;
    throw modelsError('FORBIDDEN', `${model}.${method} is not allowed`);
  }

  // Pubsub would refuse a large reply too, but not with a reply in the wire
  // format.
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

// An HTTP server's stop waits for its connections, and not for its handlers. So a
// handler whose client has left would go on writing after the services had closed,
// and its invalidations and messages would be lost.
import {Application, CoreTags, LifeCycleObserver} from '@loopback/core';
import type {IncomingMessage, ServerResponse} from 'node:http';
import {waitAtMost} from '../async/deadline';
import {ErrorCodes, LoopwireError} from '../errors';
import {listenersDone} from '../http/response-end';
import {createFailureReporter} from '../service/events';
import {readOptions} from '../service/options';
import {is} from '../service/rules';
import {Service} from '../service/types';
import {ComponentKeys} from './keys';
import {runPendingOnSuccess} from './outcome';
import {tapRequests} from './private-members';

const DEFAULT_DRAIN_TIMEOUT = 10_000;
const RULES = {drainTimeout: is.delay()};

/** The keys of a component that the application has. */
export type Installed = ComponentKeys<Service, unknown>;

/**
 * Follows the requests that reach a sequence, which edge hits do not, and has a stop
 * wait for them. Any of them may write, even a GET. The limit is the longest `drainTimeout`.
 */
export class RunningRequests implements LifeCycleObserver {
  private readonly running = new Map<IncomingMessage, Promise<void>>();
  private readonly untaps: (() => void)[] = [];
  private drainTimeout = 0;

  constructor(
    private readonly app: Application,
    private readonly components: Installed[],
  ) {}

  async start(): Promise<void> {
    const {app, components} = this;
    const limits = components.map(keys => drainTimeoutOf(app, keys));
    this.drainTimeout = Math.max(...(await Promise.all(limits)));
    // A start that failed later on is followed by no stop.
    this.untap();
    for (const {key} of app.findByTag(CoreTags.SERVER)) {
      this.untaps.push(tapRequests(await app.get<object>(key), this.add));
    }
  }

  async stop(): Promise<void> {
    const {running, drainTimeout} = this;
    this.untap();
    if (running.size > 0) {
      await waitAtMost(Promise.all(running.values()), drainTimeout);
    }
    const unfinished = running.size;
    // Forget them, so that a handler that never ends holds up only one stop.
    running.clear();
    if (unfinished === 0) return;
    const message = `Requests still running after "drainTimeout" (${drainTimeout} ms): ${unfinished}. The stop goes on, so the invalidations and messages of their writes may be lost`;
    const error = new LoopwireError(ErrorCodes.TIMEOUT, message);
    await reportToAll(this.app, this.components, error);
  }

  private readonly add = (
    request: IncomingMessage,
    response: ServerResponse,
    sequence: Promise<void>,
  ): void => {
    const forget = (): void => void this.running.delete(request);
    // The sequence does not wait for the work that is done as the response ends.
    const finish = (): Promise<void> | void => {
      const rest = runPendingOnSuccess(response) ?? listenersDone(response);
      if (!rest) return forget();
      return rest.then(() => listenersDone(response)).then(forget, forget);
    };
    this.running.set(request, sequence.then(finish, forget));
  };

  private untap(): void {
    for (const untap of this.untaps.splice(0)) untap();
  }
}

async function drainTimeoutOf(
  app: Application,
  keys: Installed,
): Promise<number> {
  const {drainTimeout} = Object(await app.getConfig(keys.COMPONENT));
  const given = readOptions(keys.name, {drainTimeout}, RULES);
  return given.drainTimeout ?? DEFAULT_DRAIN_TIMEOUT;
}

/** Emits `failure` on each service that has a listener. With none, it logs one line. */
async function reportToAll(
  app: Application,
  components: Installed[],
  error: Error,
): Promise<void> {
  const services = await Promise.all(components.map(it => app.get(it.SERVICE)));
  const heard = services.filter(it => it.listenerCount('failure') > 0);
  for (const service of heard.length > 0 ? heard : [services[0]]) {
    createFailureReporter(service, 'core')(error, {operation: 'stop'});
  }
}

import {withTimeout} from '@loopwire/core/async';
import type {Context} from './context';
import {DONE} from '../common/deferred';
import {closedError, ignore} from '../errors';
import {Link, LinkListener} from './links/link';
import type {Router, Target} from './links/router';
import {Publisher} from './publishing/publisher';
import {Requests} from './publishing/requests';
import {LAST_CHANCE, Registry} from './subscriptions/registry';
import type {LogAudience} from './types';

/** All that a service holds from one `start()` to the next `close()`. */
export class Runtime {
  readonly links: Link[];
  /** Whether any engine is out of process. */
  readonly remote: boolean;
  readonly publisher: Publisher;
  readonly requests: Requests;
  readonly registry: Registry;
  readonly started: Promise<void>;
  /** Set once its links have begun to close. */
  spent = false;

  constructor(
    private readonly context: Context,
    targets: Router<Target>,
  ) {
    const listener: LinkListener = {
      reply: packet => this.requests.receive(packet),
      lost: (link, error) => this.requests.reject(error, link),
    };
    const router = targets.map(
      ({engine, namespace}) => new Link(engine, namespace, context, listener),
    );
    this.links = router.targets;
    this.remote = this.links.some(link => !link.local);
    this.started = this.start(router);
    this.started.catch(ignore);
    this.publisher = new Publisher(context, router, this.started);
    this.requests = new Requests(context, this.publisher);
    this.registry = new Registry(context, router, this.started);
  }

  async close(): Promise<void> {
    const {drainTimeout} = this.context.settings;
    const deadline = performance.now() + drainTimeout;
    const {registry} = this;
    await registry.drain([...registry.unfinished], () => this.publishes());
    const patience = Math.max(deadline - performance.now(), LAST_CHANCE);
    await this.shutDown(undefined, patience);
  }

  private async start(router: Router<Link>): Promise<void> {
    const {settings, report} = this.context;
    const audience: LogAudience = {
      isEmpty: () => this.links.every(link => link.feeds.size === 0),
      wants: topic => router.forTopic(topic).feeds.wants(topic),
      deliver: packet => router.forTopic(packet.topic).feeds.deliver(packet),
    };
    const startLog = async (): Promise<void> =>
      settings.log?.start?.(report, audience);
    try {
      await Promise.all([startLog(), ...this.links.map(link => link.start())]);
    } catch (error) {
      await this.shutDown({error}, LAST_CHANCE);
      throw error;
    }
  }

  private publishes(): Array<Promise<void>> {
    const work = [...this.publisher.held];
    for (const {calls} of this.links) {
      if (calls.size > 0) work.push(calls.whenIdle());
    }
    return work;
  }

  private async shutDown(
    failure: {error: unknown} | undefined,
    patience: number,
  ): Promise<void> {
    if (this.spent) return;
    this.spent = true;
    const {settings, report} = this.context;
    const reason = failure ? failure.error : closedError();
    for (const each of this.registry.unfinished) {
      if (!each.ended) void each.end(failure);
    }
    this.requests.reject(reason);
    const logClosed = DONE.then(() => settings.log?.close?.());
    await Promise.all([
      withTimeout(logClosed, patience, 'Closing the log').catch(report),
      ...this.links.map(link => link.close(reason, patience)),
    ]);
  }
}

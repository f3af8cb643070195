import {ErrorCodes, LoopwireError} from '@loopwire/core';
import {withTimeout} from '@loopwire/core/async';
import {show} from '@loopwire/core/internal';
import {addAbortListener} from 'node:events';
import type {Filter} from '../../topics/filter';
import {invalidTopic} from '../../topics/topic';
import {checkAllowed} from '../authorize';
import type {Context} from '../context';
import {ignore, pubSubError} from '../../errors';
import type {Link} from '../links/link';
import {requireCapability, Router} from '../links/router';
import {historyOf, Replay} from './replay';
import {Responder} from './responder';
import {connectSources} from './sources';
import type {Subscription} from './subscription';

/** What a goodbye to the broker may take when the time to drain is used up. */
export const LAST_CHANCE = 250;

/** Opens subscriptions, and knows those that are open. */
export class Registry {
  readonly open = new Map<number, Subscription>();
  /** Also those that have ended and are finishing their work. */
  readonly unfinished = new Set<Subscription>();

  constructor(
    private readonly context: Context,
    private readonly router: Router<Link>,
    private readonly started: Promise<void>,
  ) {}

  /** Throws at once for bad input. Resolves once the broker has acknowledged. */
  add(id: number, subscription: Subscription): Promise<void> {
    const links = this.check(subscription);
    const {signal} = subscription.options;
    const end = (): void => void subscription.end();
    const listening = signal && addAbortListener(signal, end);
    this.open.set(id, subscription);
    this.unfinished.add(subscription);
    subscription.onEnd = () => {
      this.open.delete(id);
      listening?.[Symbol.dispose]();
    };
    void subscription.finished.promise.then(() =>
      this.unfinished.delete(subscription),
    );
    if (signal?.aborted) end();
    return this.establish(subscription, links);
  }

  /** Lets them handle what they hold, within the limit, and ends them. */
  async drain(
    subscriptions: Subscription[],
    otherWork: () => Array<Promise<void>> = () => [],
  ): Promise<void> {
    const {settings, report} = this.context;
    try {
      const finished = this.finish(subscriptions, otherWork);
      await withTimeout(finished, settings.drainTimeout, 'Draining pubsub');
    } catch (error) {
      report(error);
      // Forgotten, so that a later drain does not wait for them once more.
      const left = subscriptions.filter(each => this.unfinished.delete(each));
      const ended = Promise.all(left.map(each => each.abandon()));
      await withTimeout(ended, LAST_CHANCE, 'close').catch(ignore);
    }
  }

  private async finish(
    subscriptions: Subscription[],
    otherWork: () => Array<Promise<void>>,
  ): Promise<void> {
    await Promise.all(subscriptions.map(each => each.drain()));
    const work = (): Array<Promise<void>> => [
      ...subscriptions.flatMap(each => each.whenIdle() ?? []),
      ...otherWork(),
    ];
    const {log} = this.context.settings;
    // Handlers publish, and what they publish may start other handlers.
    do {
      await Promise.allSettled(work());
      // The log may still be reading what came out of turn.
      if (subscriptions.some(each => !each.ended)) await log?.sync?.();
    } while (work().length > 0);
    for (const each of subscriptions) if (!each.ended) void each.end();
    await Promise.all(subscriptions.map(each => each.finished.promise));
  }

  private check(subscription: Subscription): Link[] {
    const {maxSubscriptions, log} = this.context.settings;
    const {group, durable, since, qos} = subscription.options;
    if (this.open.size >= maxSubscriptions) {
      const message = `There are ${maxSubscriptions} subscriptions ("maxSubscriptions") already`;
      throw pubSubError('OVERFLOW', message);
    }
    const links = new Set(subscription.filters.flatMap(f => this.linksOf(f)));
    for (const {engine} of links) {
      if (group) requireCapability(engine, 'groups', '"group"');
      if (durable) requireCapability(engine, 'durable', '"durable"');
      if (qos !== undefined) requireCapability(engine, 'qos', '"qos"');
      if (since && !log) {
        requireCapability(engine, 'replay', '"since", without a "log",');
      }
      if (subscription instanceof Responder) {
        requireCapability(engine, 'requests', 'respond()');
      }
    }
    if (since && !log && links.size > 1) {
      const message = '"since" needs a "log" when the filters span engines';
      throw new LoopwireError(ErrorCodes.UNSUPPORTED, message);
    }
    return [...links];
  }

  private linksOf(filter: Filter): Link[] {
    const links = this.router.forFilter(filter);
    for (const {engine} of links) {
      const problem = engine.refuses?.(filter.pattern);
      if (problem) throw invalidTopic('filter', filter.text, problem);
    }
    return links;
  }

  private async establish(
    subscription: Subscription,
    links: Link[],
  ): Promise<void> {
    const {timeout} = this.context.settings;
    const {defer, signal} = subscription.options;
    const what = `Subscribing to ${show(subscription.filters[0].text)}`;
    const ended = subscription.ending.promise.then(outcome => {
      if ('error' in outcome) throw outcome.error;
      signal?.throwIfAborted();
      throw new LoopwireError(ErrorCodes.CLOSED, `${what} was called off`);
    });
    ended.catch(ignore);
    const limited = (work: Promise<unknown>): Promise<unknown> =>
      withTimeout(Promise.race([work, ended]), timeout, what);
    try {
      const allowed = this.authorize(subscription);
      if (allowed) await limited(allowed);
      if (subscription.ended) await ended;
      const made = this.connect(subscription, links);
      made.catch(ignore);
      if (!defer) {
        await limited(made);
        return;
      }
      await Promise.race([this.started, ended]);
      if (links.every(link => link.up)) {
        await limited(made).catch(error => {
          if (error?.code !== ErrorCodes.TIMEOUT) throw error;
        });
      }
      made.catch(error => subscription.ended || subscription.fail(error));
    } catch (cause) {
      const late = (cause as LoopwireError)?.code === ErrorCodes.TIMEOUT;
      const culprits = late ? [...links, ...subscription.sources] : [];
      const problem = culprits.find(it => it.problem)?.problem;
      const error = problem ?? cause;
      if (!subscription.ended) void subscription.end({error});
      throw error;
    }
  }

  private authorize({
    filters,
    options,
  }: Subscription): Promise<unknown> | undefined {
    const {authorize} = this.context.settings;
    if (!authorize) return undefined;
    const answers: Array<Promise<void>> = [];
    for (const {pattern} of filters) {
      const {context} = options;
      const answer = checkAllowed(authorize, 'subscribe', pattern, context);
      if (!answer) continue;
      answer.catch(ignore);
      answers.push(answer);
    }
    return answers.length > 0 ? Promise.all(answers) : undefined;
  }

  private async connect(
    subscription: Subscription,
    links: Link[],
  ): Promise<void> {
    const {context, router} = this;
    const {since, group} = subscription.options;
    const {log} = context.settings;
    if (log?.sync && !group) {
      await this.started;
      await log.sync();
      if (subscription.ended) return;
    }
    const replay =
      since &&
      new Replay(
        subscription,
        log ?? historyOf(links[0], () => !subscription.ended),
        since,
        context.report,
      );
    connectSources(subscription, router, context);
    await Promise.all(subscription.sources.map(source => source.ready));
    if (!replay) return;
    await this.started;
    await replay.begin();
  }
}

import {encodeTopicLevel} from '@loopwire/core';
import {messageOf, show} from '@loopwire/core/internal';
import type {MqttClient} from 'mqtt';
import {ignore, pubSubError} from '../../errors';
import type {Consumer, GroupListener, GroupSpec, QoS} from '../types';
import {openMemberClient} from './clients';
import {FlowControl, windowFor} from './flow-control';
import {Limits, missingFeature} from './limits';
import {
  GroupInternals,
  MemberConnection,
  SharedSubscription,
} from './shared-subscription';
import {Subscriptions} from './subscriptions';

/** Decides whether members get clients of their own. It outlives a connection. */
export interface MemberClientPolicy {
  /** The user has chosen the client id, on which permissions may depend. */
  isNamed: boolean;
  /** How often in a row the main connection was lost while a member connected. */
  takeovers: number;
}

interface Subscribing {
  subscription: SharedSubscription;
  subscribed: Promise<void>;
}

// After this many, assume that the broker allows the account one connection.
const MAX_TAKEOVERS = 2;

/** Joins groups. Each member gets a connection of its own, where that is allowed. */
export class Groups {
  private readonly all = new Set<SharedSubscription>();
  /** The subscriptions that have to use the main connection, by filter. */
  private readonly onMain = new Map<string, Subscribing>();
  private joining = 0;

  constructor(
    private readonly internals: GroupInternals,
    private readonly main: MqttClient,
    private readonly limits: Limits,
    private readonly subscriptions: Subscriptions,
    private readonly policy: MemberClientPolicy,
  ) {
    internals.host.signal.addEventListener('abort', () => {
      policy.takeovers = this.joining > 0 ? policy.takeovers + 1 : 0;
    });
  }

  async consume(spec: GroupSpec, listener: GroupListener): Promise<Consumer> {
    const {internals, limits, policy} = this;
    if (!limits.sharedSubscriptions)
      throw missingFeature('"group"', 'shared subscriptions');
    const name = encodeTopicLevel(`${internals.host.namespace}.${spec.group}`);
    const share = `$share/${name}/`;
    const qos = limits.qos(spec.qos);
    limits.checkFilter(share + spec.filter);
    // Without identifiers, only a separate connection tells a group's messages apart.
    if (policy.isNamed && limits.identifiers) {
      return this.joinOnMain(spec, listener, share, qos);
    }
    this.joining++;
    try {
      const connection = await this.openConnection(spec, listener).catch(
        error => this.reportNoConnection(spec, error),
      );
      if (!connection) return await this.joinOnMain(spec, listener, share, qos);
      const subscription = new SharedSubscription(
        internals,
        connection,
        spec,
        share,
      );
      // Use QoS 1 for 2: only it can be slowed, and one session repeats nothing.
      const subscribed = subscription.subscribe(qos === 0 ? 0 : 1);
      return await this.join({subscription, subscribed}, spec, listener);
    } finally {
      this.joining--;
    }
  }

  async close(): Promise<void> {
    await Promise.all([...this.all].map(each => each.close()));
  }

  private reportNoConnection({group}: GroupSpec, error: unknown): void {
    const {host} = this.internals;
    host.signal.throwIfAborted();
    const cause = `no connection of its own (${messageOf(error)})`;
    if (!this.limits.identifiers) {
      throw missingFeature(
        `A group member with ${cause}`,
        'subscription identifiers',
      );
    }
    const message = `A member of the group ${show(group)} has ${cause}, so its backlog is held in memory`;
    host.report(pubSubError('REFUSED', message));
  }

  private joinOnMain(
    spec: GroupSpec,
    listener: GroupListener,
    share: string,
    qos: QoS,
  ): Promise<Consumer> {
    const {onMain, internals, subscriptions} = this;
    const key = share + spec.filter;
    let found = onMain.get(key);
    if (!found || found.subscription.leaving) {
      const connection: MemberConnection = {
        subscriptions,
        signal: internals.host.signal,
        async close() {
          if (onMain.get(key) === found) onMain.delete(key);
        },
      };
      const subscription = new SharedSubscription(
        internals,
        connection,
        spec,
        share,
      );
      found = {subscription, subscribed: subscription.subscribe(qos)};
      onMain.set(key, found);
    }
    return this.join(found, spec, listener);
  }

  private async join(
    {subscription, subscribed}: Subscribing,
    spec: GroupSpec,
    listener: GroupListener,
  ): Promise<Consumer> {
    const consumer = subscription.join(listener, spec.prefetch);
    this.all.add(subscription);
    void subscription.ended.promise.then(() => this.all.delete(subscription));
    try {
      await subscribed;
    } catch (error) {
      consumer.stop().catch(ignore).then(consumer.close).catch(ignore);
      throw error;
    }
    return consumer;
  }

  private async openConnection(
    spec: GroupSpec,
    listener: GroupListener,
  ): Promise<MemberConnection> {
    const {host} = this.internals;
    if (this.policy.takeovers >= MAX_TAKEOVERS) {
      throw new Error('the broker drops one connection for the next');
    }
    const controller = new AbortController();
    const {signal} = controller;
    const end = (): void => controller.abort();
    const lost = (error: unknown): void => {
      end();
      listener.lost(error);
    };
    host.signal.throwIfAborted();
    host.signal.addEventListener('abort', end);
    signal.addEventListener('abort', () =>
      host.signal.removeEventListener('abort', end),
    );
    const memberHost = {heartbeat: host.heartbeat, signal, lost};
    const opening = openMemberClient(this.main, windowFor(spec), memberHost);
    opening.catch(end);
    const client = await opening;
    return {
      signal,
      subscriptions: new Subscriptions(client, signal, new Limits(client)),
      flow: new FlowControl(client, spec, host),
      async close() {
        // Abort first, so that this close is not reported as a loss.
        client.prependOnceListener('close', end);
        if (!signal.aborted) await client.endAsync();
        end();
      },
    };
  }
}

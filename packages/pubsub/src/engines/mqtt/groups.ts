import {encodeTopicLevel} from '@loopwire/core';
import {messageOf, show} from '@loopwire/core/internal';
import type {MqttClient} from 'mqtt';
import {ignore, pubSubError} from '../../errors';
import type {Consumer, GroupListener, GroupSpec, QoS} from '../types';
import {openSibling} from './clients';
import {lacking, Limits} from './limits';
import {windowFor} from './pacing';
import {ReceiveWindow} from './receive-window';
import {Channel, SharedSubscription, ShareParts} from './shared-subscription';
import {Subscriptions} from './subscriptions';

/** Whether members may have connections of their own. It outlives a link. */
export interface Siblings {
  /** The user has named the client, and rights may go with that name. */
  named: boolean;
  /** Links lost in a row as a member connected: the broker may allow only one. */
  takeovers: number;
}

export interface GroupsParts extends ShareParts {
  client: MqttClient;
  limits: Limits;
  subscriptions: Subscriptions;
  siblings: Siblings;
}

interface Share {
  subscription: SharedSubscription;
  subscribed: Promise<void>;
}

const MAX_TAKEOVERS = 2;

/** A link's group members. Each has a connection of its own, where it may. */
export class Groups {
  private readonly all = new Set<SharedSubscription>();
  /** Those on the link's own connection, by filter. */
  private readonly common = new Map<string, Share>();
  private joining = 0;

  constructor(private readonly parts: GroupsParts) {
    parts.host.signal.addEventListener('abort', () => {
      const {siblings} = parts;
      siblings.takeovers = this.joining > 0 ? siblings.takeovers + 1 : 0;
    });
  }

  async consume(spec: GroupSpec, listener: GroupListener): Promise<Consumer> {
    const {host, limits, siblings} = this.parts;
    if (!limits.shares) throw lacking('"group"', 'shared subscriptions');
    const name = encodeTopicLevel(`${host.namespace}.${spec.group}`);
    const share = `$share/${name}/`;
    const qos = limits.qos(spec.qos);
    limits.checkFilter(share + spec.filter);
    // Without identifiers, only its connection tells a group's messages apart.
    if (siblings.named && limits.identifiers) {
      return this.joinCommon(spec, listener, share, qos);
    }
    this.joining++;
    try {
      const channel = await this.openChannel(spec, listener).catch(error =>
        this.explainSharing(spec, error),
      );
      if (!channel) return await this.joinCommon(spec, listener, share, qos);
      const subscription = new SharedSubscription(
        this.parts,
        channel,
        spec,
        share,
      );
      // Within one session QoS 1 sends nothing twice, and only it can be paced.
      const subscribed = subscription.subscribe(qos === 0 ? 0 : 1);
      return await this.join({subscription, subscribed}, spec, listener);
    } finally {
      this.joining--;
    }
  }

  async close(): Promise<void> {
    await Promise.all([...this.all].map(each => each.close()));
  }

  private explainSharing({group}: GroupSpec, error: unknown): void {
    const {host, limits} = this.parts;
    host.signal.throwIfAborted();
    const cause = `no connection of its own (${messageOf(error)})`;
    if (!limits.identifiers) {
      throw lacking(`A group member with ${cause}`, 'subscription identifiers');
    }
    const message = `A member of the group ${show(group)} has ${cause}, so its backlog is held in memory`;
    host.report(pubSubError('REFUSED', message));
  }

  private joinCommon(
    spec: GroupSpec,
    listener: GroupListener,
    share: string,
    qos: QoS,
  ): Promise<Consumer> {
    const {common, parts} = this;
    const key = share + spec.filter;
    let found = common.get(key);
    if (!found || found.subscription.leaving) {
      const {subscriptions, host} = parts;
      const channel: Channel = {
        subscriptions,
        signal: host.signal,
        async close() {
          if (common.get(key) === found) common.delete(key);
        },
      };
      const subscription = new SharedSubscription(parts, channel, spec, share);
      found = {subscription, subscribed: subscription.subscribe(qos)};
      common.set(key, found);
    }
    return this.join(found, spec, listener);
  }

  private async join(
    {subscription, subscribed}: Share,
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

  private async openChannel(
    spec: GroupSpec,
    listener: GroupListener,
  ): Promise<Channel> {
    const {host, client: main, siblings} = this.parts;
    if (siblings.takeovers >= MAX_TAKEOVERS) {
      throw new Error('the broker drops one connection for the next');
    }
    const size = windowFor(spec);
    const life = new AbortController();
    const {signal} = life;
    const end = (): void => life.abort();
    const lost = (error: unknown): void => {
      end();
      listener.lost(error);
    };
    host.signal.throwIfAborted();
    host.signal.addEventListener('abort', end);
    signal.addEventListener('abort', () =>
      host.signal.removeEventListener('abort', end),
    );
    const client = await openSibling(main, size, {
      heartbeat: host.heartbeat,
      signal,
      lost,
    }).catch(error => {
      end();
      throw error;
    });
    return {
      signal,
      subscriptions: new Subscriptions(client, signal, new Limits(client)),
      window: new ReceiveWindow(client, size),
      async close() {
        // Its own goodbye is no loss.
        client.prependOnceListener('close', end);
        if (!signal.aborted) await client.endAsync();
        end();
      },
    };
  }
}

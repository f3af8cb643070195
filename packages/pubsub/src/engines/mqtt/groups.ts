import {messageOf, show} from '@loopwire/core/internal';
import type {MqttClient} from 'mqtt';
import {pubSubError} from '../../errors';
import type {Consumer, GroupListener, GroupSpec, QoS} from '../types';
import {openMemberClient} from './clients';
import {FlowControl, windowFor} from './flow-control';
import {Limits, missingFeature} from './limits';
import {
  GroupInternals,
  MemberConnection,
  SharedSubscription,
  sharePrefix,
} from './shared-subscription';
import {Subscriptions} from './subscriptions';

/** Decides whether members get clients of their own. It outlives a connection. */
export interface MemberClientPolicy {
  /** The user has chosen the client id, on which permissions may depend. */
  isNamed: boolean;
  /** How often in a row the main connection was lost while a member connected. */
  takeovers: number;
}

// After this many, assume that the broker allows the account one connection.
const MAX_TAKEOVERS = 2;

/** Joins groups. Each member gets a connection of its own, where that is allowed. */
export class Groups {
  private readonly all = new Set<SharedSubscription>();
  /** The subscriptions that have to use the main connection, by filter. */
  private readonly onMain = new Map<string, SharedSubscription>();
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
    if (!limits.sharedSubscriptions) {
      throw missingFeature('"group"', 'shared subscriptions');
    }
    const qos = limits.qos(spec.qos);
    const filter = sharePrefix(internals.host, spec) + spec.filter;
    limits.checkFilter(filter);
    // Without identifiers, only a separate connection tells a group's messages apart.
    if (policy.isNamed && limits.identifiers) {
      return this.subscribeOnMain(filter, spec, qos).join(listener, spec);
    }
    this.joining++;
    try {
      const own = await this.openConnection(spec, listener).catch(error =>
        this.reportNoConnection(spec, error),
      );
      // Use QoS 1 in place of 2, as `FlowControl` can slow only that down.
      // A broker sends no duplicates within one connection.
      const subscription = own
        ? this.subscribe(own, spec, qos === 0 ? 0 : 1)
        : this.subscribeOnMain(filter, spec, qos);
      return await subscription.join(listener, spec);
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
      const use = `A group member with ${cause}`;
      throw missingFeature(use, 'subscription identifiers');
    }
    const message = `A member of the group ${show(group)} has ${cause}, so its backlog is held in memory`;
    host.report(pubSubError('REFUSED', message));
  }

  private subscribe(
    connection: MemberConnection,
    spec: GroupSpec,
    qos: QoS,
  ): SharedSubscription {
    const made = new SharedSubscription(this.internals, connection, spec, qos);
    this.all.add(made);
    void made.ended.promise.then(() => this.all.delete(made));
    return made;
  }

  private subscribeOnMain(
    filter: string,
    spec: GroupSpec,
    qos: QoS,
  ): SharedSubscription {
    const {onMain, internals, subscriptions} = this;
    const found = onMain.get(filter);
    if (found && !found.leaving) return found;
    const close = async (): Promise<void> => {
      if (onMain.get(filter) === made) onMain.delete(filter);
    };
    const {signal} = internals.host;
    const made = this.subscribe({subscriptions, signal, close}, spec, qos);
    onMain.set(filter, made);
    return made;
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

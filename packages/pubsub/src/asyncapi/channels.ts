import {Template} from '@loopwire/core';
import {uniqueName} from '../schemas/subschemas';
import {JsonSchema} from '../schemas/types';
import {Router, RouteTarget} from '../service/router';
import {Address} from './address';
import {serverOf} from './servers';

type Channel = {messages: Record<string, object>; [field: string]: unknown};

/** One thing that the application sends or receives. */
interface Operation {
  name: string;
  action: 'send' | 'receive';
  topic: Template | string;
  description?: string;
  payload: JsonSchema;
  headers?: string[];
  contentType?: string;
  replies?: boolean;
}

const REPLIES = {
  address: null,
  description: 'The reply address that came with the request.',
  messages: {reply: {payload: {}}},
};

/** The document's servers, channels and operations. Equal addresses share a channel. */
export class Channels {
  readonly servers: Record<string, object> = {};
  readonly channels: Record<string, Channel> = {};
  readonly operations: Record<string, object> = {};
  private readonly channelIds = new Map<string, string>();
  /** Leads from a topic to the `$ref` of its server. */
  private readonly router?: Router<object>;

  /** `router` is absent under a custom strategy, whose servers are not known. */
  constructor(router: Router<RouteTarget> | undefined) {
    this.router = router?.map(target => {
      const server = serverOf(target);
      const name = uniqueName(server.protocol, this.servers);
      // The title tells apart servers that are otherwise described alike.
      this.servers[name] = {title: name, ...server};
      return {$ref: `#/servers/${name}`};
    });
  }

  add(operation: Operation): void {
    const {name, action, description, replies} = operation;
    const id = uniqueName(name, this.operations);
    const {text, parameters, filter} = new Address(operation.topic);
    const channel = this.define(JSON.stringify([text, parameters]), text, {
      address: text,
      ...(Object.keys(parameters).length > 0 && {parameters}),
      ...(this.router && {servers: this.router.forFilter(filter)}),
      messages: {},
    });
    this.channels[channel].messages[id] = messageOf(operation);
    const reply = replies && this.define('replies', 'replies', REPLIES);
    this.operations[id] = {
      action,
      title: name,
      description,
      channel: {$ref: `#/channels/${channel}`},
      messages: [{$ref: `#/channels/${channel}/messages/${id}`}],
      ...(reply && {reply: {channel: {$ref: `#/channels/${reply}`}}}),
    };
  }

  /** Adds a channel unless one has this `identity`, and returns its id. */
  private define(identity: string, name: string, channel: Channel): string {
    const id = this.channelIds.get(identity) ?? uniqueName(name, this.channels);
    this.channelIds.set(identity, id);
    this.channels[id] ??= channel;
    return id;
  }
}

function messageOf({payload, headers = [], contentType}: Operation): object {
  const properties = headers.map(name => [name, {type: 'string'}]);
  return {
    contentType:
      contentType ?? (payload.type === 'string' ? 'text/plain' : undefined),
    ...(headers.length > 0 && {
      headers: {type: 'object', properties: Object.fromEntries(properties)},
    }),
    payload,
  };
}

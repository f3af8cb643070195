import {uniqueName} from '../schemas/subschemas';
import {JsonSchema} from '../schemas/types';
import {Address} from './address';

interface Reference {
  $ref: string;
}

interface Channel {
  address: string | null;
  description?: string;
  parameters?: object;
  servers?: Reference[];
  messages: Record<string, object>;
}

/** One thing that the application sends or receives. */
export interface Operation {
  name: string;
  action: 'send' | 'receive';
  description?: string;
  address: Address;
  servers: string[];
  payload: JsonSchema;
  headers?: string[];
  contentType?: string;
  replies?: boolean;
}

/** The document's `channels` and `operations`. Equal addresses share a channel. */
export class Channels {
  readonly channels: Record<string, Channel> = {};
  readonly operations: Record<string, object> = {};
  private readonly ids = new Map<string, string>();

  add(operation: Operation): void {
    const {action, description, replies} = operation;
    const id = freeKey(this.operations, operation.name);
    const channel = this.channelOf(operation);
    this.channels[channel].messages[id] = messageOf(operation);
    this.operations[id] = {
      action,
      title: operation.name,
      description,
      channel: {$ref: `#/channels/${channel}`},
      messages: [{$ref: `#/channels/${channel}/messages/${id}`}],
      ...(replies && {reply: {channel: this.replyChannel()}}),
    };
  }

  private channelOf({address, servers}: Operation): string {
    const {text, parameters} = address;
    return this.define(JSON.stringify([text, ...parameters]), text, {
      address: text,
      ...(parameters.size > 0 && {parameters: Object.fromEntries(parameters)}),
      ...(servers.length > 0 && {
        servers: servers.map(name => ({$ref: `#/servers/${name}`})),
      }),
      messages: {},
    });
  }

  private replyChannel(): Reference {
    const id = this.define('replies', 'replies', {
      address: null,
      description: 'The reply address that came with the request.',
      messages: {reply: {payload: {}}},
    });
    return {$ref: `#/channels/${id}`};
  }

  private define(identity: string, name: string, channel: Channel): string {
    let id = this.ids.get(identity);
    if (id) return id;
    this.ids.set(identity, (id = freeKey(this.channels, name)));
    this.channels[id] = channel;
    return id;
  }
}

function freeKey(map: object, wanted: string): string {
  return uniqueName(wanted, name => Object.hasOwn(map, name));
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

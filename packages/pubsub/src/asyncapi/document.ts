import {Application} from '@loopback/core';
import {OpenApiSpec} from '@loopback/rest';
import {Template} from '@loopwire/core';
import {sentEventsOf} from '../decorators/publication';
import {SUBSCRIBE_RUNNER} from '../decorators/subscribe-runner';
import {PubSubBindings} from '../keys';
import {isModel} from '../schemas/fields';
import {schemaOfModel} from '../schemas/model-schema';
import {uniqueName} from '../schemas/subschemas';
import {PubSubService, SubscribeOptions} from '../service';
import {RouteTarget} from '../service/router';
import {usesDefaultStrategy} from '../strategy/pubsub-strategy.provider';
import {Address} from './address';
import {Channels, Operation} from './channels';
import {Components} from './components';
import {KnownModels} from './known-models';
import {SentPayload} from './sent-payload';
import {Server, serverOf} from './servers';

interface ReceivedEvent {
  name: string;
  filter: string;
  options?: Pick<SubscribeOptions, 'group' | 'queue' | 'schema'>;
  replies?: boolean;
}

/** Describes what the application sends and receives, in AsyncAPI 3. */
export async function buildDocument(
  app: Application,
  openApi: OpenApiSpec,
  info?: object,
): Promise<object> {
  const service = await app.get(PubSubBindings.SERVICE);
  const sent = await sentEventsOf(app);
  const received = await receivedEventsOf(app, service);

  const models = new KnownModels();
  await models.addBound(app);
  for (const {options} of received) models.add(options?.schema);
  for (const {method} of sent) {
    if (method) models.addUsedBy(method.target, method.method);
  }
  const components = new Components(models);

  // The servers of a custom strategy are not known here.
  const targets = usesDefaultStrategy(app) ? service.router.targets : [];
  const {servers, names} = serversOf(targets);
  const channels = new Channels();
  const add = (
    topic: Template | string,
    operation: Omit<Operation, 'address' | 'servers'>,
  ): void => {
    const address = new Address(topic);
    const carriers = service.router.forFilter(address.filter);
    const used = carriers.flatMap(target => names.get(target) ?? []);
    channels.add({...operation, address, servers: used});
  };

  const shared = openApi.components?.schemas ?? {};
  for (const event of sent) {
    const payload = new SentPayload(event, components, shared).describe();
    add(event.topic, {...event, action: 'send', payload});
  }
  for (const {name, filter, options = {}, replies} of received) {
    const {schema = {}, group = options.queue} = options;
    add(filter, {
      name,
      action: 'receive',
      description: group && `Shared by the group \`${group}\`.`,
      payload: components.add(
        isModel(schema) ? schemaOfModel(schema, {relations: true}) : schema,
      ),
      replies,
    });
  }

  const {title, version, description} = openApi.info;
  return {
    asyncapi: '3.0.0',
    info: {title, version, description, ...info},
    defaultContentType: 'application/json',
    servers,
    channels: channels.channels,
    operations: channels.operations,
    components: {schemas: components.schemas},
  };
}

async function receivedEventsOf(
  app: Application,
  service: PubSubService,
): Promise<ReceivedEvent[]> {
  const subscribers = (await app.get(SUBSCRIBE_RUNNER)).find();
  return [
    ...subscribers.flatMap(({label, metadata}) =>
      metadata.map(subscription => ({name: label, ...subscription})),
    ),
    ...service.responders.flatMap(({filters, options}) =>
      filters.map(({text}) => ({
        name: `Respond to ${text}`,
        filter: text,
        options,
        replies: true,
      })),
    ),
  ];
}

function serversOf(targets: RouteTarget[]): {
  servers: Record<string, Server>;
  names: Map<RouteTarget, string>;
} {
  const servers: Record<string, Server> = {};
  const names = new Map<RouteTarget, string>();
  for (const target of targets) {
    const server = serverOf(target);
    const name = uniqueName(server.protocol, it => Object.hasOwn(servers, it));
    // The title tells apart servers that are otherwise described alike.
    servers[name] = {title: name, ...server};
    names.set(target, name);
  }
  return {servers, names};
}

import {Application} from '@loopback/core';
import {OpenApiSpec} from '@loopback/rest';
import {sentEventsOf} from '../decorators/publication';
import {SUBSCRIBE_RUNNER} from '../decorators/subscribe-runner';
import {PubSubBindings} from '../keys';
import {isModel} from '../schemas/fields';
import {schemaOfModel} from '../schemas/model-schema';
import {SubscribeOptions} from '../service';
import {usesDefaultStrategy} from '../strategy/pubsub-strategy.provider';
import {Channels} from './channels';
import {Components} from './components';
import {KnownModels} from './known-models';
import {SentPayload} from './sent-payload';

interface ReceivedEvent {
  label: string;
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
  const received: ReceivedEvent[] = (await app.get(SUBSCRIBE_RUNNER)).find();
  for (const {filters, options} of service.responders) {
    for (const {text: filter} of filters) {
      received.push({
        label: `Respond to ${filter}`,
        filter,
        options,
        replies: true,
      });
    }
  }

  const models = new KnownModels();
  await models.addBound(app);
  for (const {options} of received) models.add(options?.schema);
  for (const {method} of sent) {
    if (method) models.addUsedBy(method.target, method.method);
  }
  const components = new Components(models);

  const router = usesDefaultStrategy(app) ? service.router : undefined;
  const channels = new Channels(router);
  const shared = openApi.components?.schemas ?? {};
  for (const event of sent) {
    const payload = new SentPayload(event, components, shared).describe();
    channels.add({...event, action: 'send', payload});
  }
  for (const {label, filter, options = {}, replies} of received) {
    const {schema = {}, group = options.queue} = options;
    channels.add({
      name: label,
      topic: filter,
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
    servers: channels.servers,
    channels: channels.channels,
    operations: channels.operations,
    components: {schemas: components.schemas},
  };
}

import {BindingType, Context} from '@loopback/core';
import {is, isBlank, joinUrl, within} from '@loopwire/core/internal';
import {PubSubBindings} from '../keys';
import {PubSubServiceOptions} from '../service';
import {PubSubConfig} from '../types';

const RULES = {
  protocol: is.name,
  host: is.name,
  port: is.integer(1, 65_535),
  username: is.name,
  password: is.password,
};

/** Merges `CONFIG` and `PUBSUB_CONFIG`, because applications bind either. */
export function boundConfig(context: Context): PubSubConfig {
  const {CONFIG, PUBSUB_CONFIG} = PubSubBindings;
  const own = context.getBinding(PUBSUB_CONFIG).type === BindingType.CONSTANT;
  return {
    ...context.getSync(CONFIG),
    ...(own && context.getSync(PUBSUB_CONFIG)),
  };
}

export function optionsFromConfig(
  config: PubSubConfig = {},
): PubSubServiceOptions {
  if (config.client) return {client: config.client};
  if (config.eventEmitter) return {eventEmitter: config.eventEmitter};
  if (!config.host || isBlank(config.host)) return {};
  return {url: within('PubSubBindings.CONFIG', () => urlOf(config))};
}

function urlOf(config: PubSubConfig): string {
  // Applications keep settings of their own in the same object.
  const own = Object.entries(config).filter(
    ([name, value]) => name in RULES && value,
  );
  const read = is.shape(RULES)(Object.fromEntries(own), '');
  const scheme = read.protocol?.replace(/:(?:\/\/)?$/, '') ?? 'mqtt';
  return joinUrl({...read, scheme, host: read.host!});
}

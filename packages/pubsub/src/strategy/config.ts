import {BindingType, Context} from '@loopback/core';
import {invalidOption, is, within} from '@loopwire/core/internal';
import {isIPv6} from 'node:net';
import {PubSubBindings} from '../keys';
import {PubSubServiceOptions} from '../service';
import {PubSubConfig} from '../types';

/** Applications have bound their settings to either key. */
export function boundConfig(context: Context): PubSubConfig {
  const {CONFIG, PUBSUB_CONFIG} = PubSubBindings;
  const own = context.getBinding(PUBSUB_CONFIG).type === BindingType.CONSTANT;
  return {
    ...context.getSync(CONFIG),
    ...(own && context.getSync(PUBSUB_CONFIG)),
  };
}

/** Gives the service options that `PubSubBindings.CONFIG` stands for. */
export function optionsFromConfig(
  config: PubSubConfig = {},
): PubSubServiceOptions {
  if (config.client) return {client: config.client};
  if (config.eventEmitter) return {eventEmitter: config.eventEmitter};
  if (!config.host?.trim()) return {};
  return {url: within('PubSubBindings.CONFIG', () => urlOf(config))};
}

function urlOf({
  host,
  port,
  protocol,
  username,
  password,
}: PubSubConfig): string {
  let address = host!.trim();
  if (isIPv6(address)) address = `[${address}]`;
  if (!address.includes('://')) {
    const scheme = protocol?.trim().replace(/:(?:\/\/)?$/, '') ?? '';
    address = `${scheme === '' ? 'mqtt' : scheme}://${address}`;
  }
  if (!URL.canParse(address)) {
    throw invalidOption('host', 'and "protocol" do not make a valid URL');
  }
  const url = new URL(address);
  if (port) url.port = String(is.integer(1, 65535)(port, 'port'));
  // The setters leave a "%" as it is, which the client would then decode.
  if (username) url.username = encodeURIComponent(username);
  if (password) url.password = encodeURIComponent(password);
  return url.href;
}

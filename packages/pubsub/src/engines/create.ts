import {invalidOption} from '@loopwire/core/internal';
import {AmqpEngine} from './amqp/amqp.engine';
import {InProcessEngine} from './in-process/in-process.engine';
import {MqttEngine} from './mqtt/mqtt.engine';
import {EngineSettings, kindOfClient, SCHEMES} from './options';
import {RedisEngine} from './redis/redis.engine';
import type {Engine} from './types';

const CHOICES = ['engine', 'client', 'url', 'eventEmitter'] as const;

/** Opens nothing. `path` is what comes before an option's name. */
export function createEngine(settings: EngineSettings, path = ''): Engine {
  const [first, second] = CHOICES.filter(name => settings[name]);
  if (second) {
    throw invalidOption(path + second, `cannot go with "${first}": give one`);
  }
  const {engine, client, url} = settings;
  const scheme = url?.slice(0, url.indexOf(':')) ?? kindOfClient(client) ?? '';
  if (engine) return engine;
  if (SCHEMES.mqtt.includes(scheme)) return new MqttEngine(settings);
  if (SCHEMES.redis.includes(scheme)) return new RedisEngine(settings);
  if (SCHEMES.amqp.includes(scheme)) return new AmqpEngine(settings);
  return new InProcessEngine(settings);
}

import {BindingKey} from '@loopback/core';

export interface Settings {
  /** For the cache and the webhook queue. */
  redisUrl?: string;
  /** `mqtt://`, `redis://` or `amqp://`. */
  brokerUrl?: string;
  /** `postgres://`, or `mongodb://` for a replica set. */
  databaseUrl?: string;
  /** Instances that share a queue need the same one. */
  webhookSecret?: string;
  /** Signs the owners' JWTs. Instances behind one address need the same one. */
  tokenSecret?: string;
}

/** A blank variable counts as not set. */
export function env(name: string): string | undefined {
  const value = process.env[name]?.trim();
  return value === '' ? undefined : value;
}

export function settingsFromEnv(): Settings {
  return {
    redisUrl: env('REDIS_URL'),
    brokerUrl: env('BROKER_URL'),
    databaseUrl: env('DATABASE_URL'),
    webhookSecret: env('WEBHOOK_SECRET'),
    tokenSecret: env('TOKEN_SECRET'),
  };
}

export const DATABASE_URL = BindingKey.create<string | undefined>(
  'settings.databaseUrl',
);
export const WEBHOOK_SECRET = BindingKey.create<string>(
  'settings.webhookSecret',
);
export const TOKEN_SECRET = BindingKey.create<string>('settings.tokenSecret');

import {randomUUID} from 'node:crypto';

/** 80 random bits as text. Node draws UUIDs from a pool, which is quick. */
export function randomId(): string {
  const uuid = randomUUID();
  const digits = uuid.slice(0, 8) + uuid.slice(24);
  return Buffer.from(digits, 'hex').toString('base64url');
}

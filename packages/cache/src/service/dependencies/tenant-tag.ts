import {show} from '@loopwire/core/internal';
import {invalidArgument} from '../names';

/**
 * Gives the tag of each entry that a tenant's requests have made. It needs the
 * component's `tenant` option.
 *
 * @param tenant - What that option gives. Ids are compared exactly, as text.
 * @example
 * ```ts
 * const service = await app.get(CacheBindings.SERVICE);
 * await service.invalidate(tenantTag('acme'));
 * ```
 */
export function tenantTag(tenant: string | number | bigint): string {
  const id = tenantIdOf(tenant);
  if (id !== undefined) return `$tenant/${id}`;
  throw invalidArgument(`tenantTag needs a tenant's id, not ${show(tenant)}`);
}

/** Gives `undefined` for anything but an id, lest all callers without one be one tenant. */
export function tenantIdOf(value: unknown): string | undefined {
  if (typeof value === 'string') return value.trim() ? value : undefined;
  if (typeof value === 'bigint' || Number.isFinite(value)) return String(value);
  // MongoDB's `ObjectId` and `UUID` have this method.
  const {toHexString} = Object(value);
  return typeof toHexString === 'function' ? String(value) : undefined;
}

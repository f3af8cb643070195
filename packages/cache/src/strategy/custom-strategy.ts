// Calls an application's own strategy, so that its faults never fail a request.
import {Context} from '@loopback/core';
import {Request} from '@loopback/rest';
import {withTimeout} from '@loopwire/core/async';
import {asReceived} from '@loopwire/core/internal';
import {CacheBindings} from '../keys';
import {AppCache} from '../app-cache';
import {MethodCache} from '../method-cache';
import {Cache, CacheStrategy} from '../types';

const inputsByMethod = new WeakMap<MethodCache, Set<string>>();

/** The inputs that any run of a method has read, under a custom strategy. */
export function inputsReadBy(method: MethodCache): Set<string> {
  if (!inputsByMethod.has(method)) inputsByMethod.set(method, new Set());
  return inputsByMethod.get(method)!;
}

/** A provider that fails, as when its data source is down, gives no strategy. */
export async function strategyOf(
  app: AppCache,
  context: Context,
): Promise<CacheStrategy | undefined> {
  return safely(app, 'provider', () =>
    context.get(CacheBindings.CACHE_STRATEGY),
  );
}

/** A strategy that fails or hangs gives a miss. */
export async function checkSafely(
  app: AppCache,
  strategy: CacheStrategy,
  request: Request,
): Promise<Cache | undefined> {
  const hit = await safely(app, 'check', () => strategy.check(request));
  return hit?.data === undefined ? undefined : hit;
}

export async function setSafely(
  app: AppCache,
  strategy: CacheStrategy,
  request: Request,
  result: unknown,
): Promise<void> {
  if (result === undefined) return;
  // Store the result as the caller receives it, without its hidden properties.
  await safely(app, 'set', () => strategy.set(request, asReceived(result)));
}

async function safely<T>(
  app: AppCache,
  operation: string,
  work: () => Promise<T>,
): Promise<T | undefined> {
  try {
    return await withTimeout(
      Promise.resolve(work()),
      app.internals.settings.timeout,
      `The cache strategy's ${operation}`,
    );
  } catch (error) {
    app.report(error);
    return undefined;
  }
}

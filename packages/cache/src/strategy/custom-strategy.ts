import {Context} from '@loopback/core';
import {Request} from '@loopback/rest';
import {asReceived, withTimeout} from '@loopwire/core/internal';
import {CacheBindings} from '../keys';
import {Runtime} from '../runtime';
import {Cache, CacheStrategy} from '../types';

/** A provider that fails, as when its data source is down, gives no strategy. */
export async function strategyOf(
  runtime: Runtime,
  context: Context,
): Promise<CacheStrategy | undefined> {
  return safely(runtime, 'provider', () =>
    context.get(CacheBindings.CACHE_STRATEGY),
  );
}

/** A strategy that fails or hangs gives a miss: it is never the outage. */
export async function checkSafely(
  runtime: Runtime,
  strategy: CacheStrategy,
  request: Request,
): Promise<Cache | undefined> {
  const hit = await safely(runtime, 'check', () => strategy.check(request));
  return hit?.data === undefined ? undefined : hit;
}

export async function setSafely(
  runtime: Runtime,
  strategy: CacheStrategy,
  request: Request,
  result: unknown,
): Promise<void> {
  if (result === undefined) return;
  // As the caller receives it, so that no hidden property reaches the store.
  await safely(runtime, 'set', () => strategy.set(request, asReceived(result)));
}

async function safely<T>(
  runtime: Runtime,
  operation: string,
  work: () => Promise<T>,
): Promise<T | undefined> {
  try {
    return await withTimeout(
      Promise.resolve(work()),
      runtime.service.settings.timeout,
      `The cache strategy's ${operation}`,
    );
  } catch (error) {
    runtime.report(error);
    return undefined;
  }
}

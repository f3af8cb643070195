import {Application} from '@loopback/core';
import {Service} from '../service/types';
import {ComponentKeys} from './keys';

// Spelled as @loopback/health spells them, so that it need not be installed.
const READY_CHECK = 'health.readyCheck';
const HEALTH_CHECKER = 'health.HeathChecker';

interface HealthChecker {
  registerReadinessCheck(check: {
    runCheck(): Promise<void>;
    getStatus(): {name: string; state: string; data: {reason: string}};
  }): void;
}

/** Binds a check that @loopback/health finds. Only `down` fails it. */
export function bindReadyCheck(
  app: Application,
  keys: ComponentKeys<Service, unknown>,
): void {
  const key = keys.key<() => Promise<void>>('ready');
  if (app.isBound(key)) return;
  app
    .bind(key)
    .to(async () => {
      const {status, reason} = (await app.get(keys.SERVICE)).health();
      if (status === 'down') throw new Error(reason ?? 'down');
    })
    .tag(READY_CHECK);
}

/**
 * A bound check can only pass or fail. This entry shows `DEGRADED` with the
 * reason, a state that the checker lists and leaves out of its verdict.
 */
export async function reportDegradation(
  app: Application,
  name: string,
  service: Service,
): Promise<void> {
  const checker = await app.get<HealthChecker>(HEALTH_CHECKER, {
    optional: true,
  });
  checker?.registerReadinessCheck({
    runCheck: async () => {},
    getStatus() {
      const {status, reason = ''} = service.health();
      return {name, state: status === 'up' ? 'UP' : 'DEGRADED', data: {reason}};
    },
  });
}

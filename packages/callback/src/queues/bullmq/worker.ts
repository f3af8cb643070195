import type {Job, Worker} from 'bullmq';
import {BullMQ} from './backends';

/** The longest wait for word of a job, in seconds, before asking anyway. */
export const MAX_BLOCK = 5;

/** Sees each fetch, after the wait for it, and may skip it. */
export type FetchGate = (fetch: () => Promise<Job>) => Promise<Job | undefined>;

export function gatedWorker(bull: BullMQ, gate: FetchGate): typeof Worker {
  return class extends bull.Worker {
    // On PostgreSQL it is an hour, too long to trust a link that may be dead.
    get maximumBlockTimeout(): number {
      return MAX_BLOCK;
    }

    protected async moveToActive(token: string, name?: string): Promise<Job> {
      const fetch = (): Promise<Job> => super.moveToActive(token, name);
      return (this.closing ? undefined : await gate(fetch)) as Job;
    }
  } as typeof Worker;
}

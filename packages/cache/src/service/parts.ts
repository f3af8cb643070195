import {setMaxListeners} from 'node:events';
import type {Ledger} from '../stores/ledger';
import type {Memory} from '../stores/memory/memory';
import {Flights} from './loading/flights';
import type {Monitor} from './monitor';
import type {Settings} from './options';
import {Reader} from './reader';
import {SharedTier} from './shared/shared-tier';
import {Tasks} from './tasks';
import {Writer} from './writer';

/** What one service is made of. */
export class Parts {
  /** Absent when all is in this process. */
  readonly shared?: SharedTier;
  readonly reader: Reader;
  readonly writer: Writer;
  readonly flights: Flights;
  /** What `close()` waits for. */
  readonly tasks = new Tasks();
  /** Aborted by `close()`, and replaced by `start()`. */
  closing = newSignal();

  constructor(
    readonly settings: Settings,
    readonly memory: Memory,
    readonly monitor: Monitor,
    ledger?: Ledger,
  ) {
    this.shared = ledger && new SharedTier(ledger, memory, monitor, settings);
    this.reader = new Reader(memory, this.shared);
    this.writer = new Writer(memory, monitor, this.tasks, this.shared);
    this.flights = new Flights(memory.history);
  }

  reopen(): void {
    if (this.closing.signal.aborted) this.closing = newSignal();
  }
}

function newSignal(): AbortController {
  const controller = new AbortController();
  // Each load that is waiting listens.
  setMaxListeners(0, controller.signal);
  return controller;
}

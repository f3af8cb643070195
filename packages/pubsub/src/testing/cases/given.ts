// What most tests begin with. Each of these is made anew before each test.
import {Deferred} from '@loopwire/core/async';
import type {PubSubService} from '../../service/pubsub.service';
import type {EngineHarness} from '../harness';

/** A service connects only when it is first used. */
export let service: PubSubService;
export let other: PubSubService;
export let topic: string;
/** A handler waits for this, to stay busy until the test resolves it. */
export let gate: Deferred;

export function renewBeforeEachTest(harness: EngineHarness): void {
  beforeEach(() => {
    [service, other] = [harness.service(), harness.service()];
    topic = harness.topic('a');
    gate = new Deferred();
  });
}

import {ErrorCodes} from '@loopwire/core';
import assert from 'node:assert/strict';
import type {Capabilities} from '../engines/types';
import type {PubSubService} from '../service/pubsub.service';
import {deliveryTests, mandatoryTests} from './cases/delivery';
import {renewBeforeEachTest} from './cases/given';
import {durableTests, groupTests, redeliveryTests} from './cases/groups';
import {inspectionTests} from './cases/inspection';
import {lifeCycleTests} from './cases/life-cycle';
import {orderingTests} from './cases/ordering';
import {headerTests, payloadTests, retainTests} from './cases/payloads';
import {replayTests} from './cases/replay';
import {requestTests} from './cases/requests';
import {EngineHarness, EngineSuiteOptions} from './harness';

interface CapabilityTests {
  /** Defines the tests for an engine that has the capability. */
  tests?(harness: EngineHarness, engine: EngineSuiteOptions): void;
  /** Makes a call that an engine without the capability has to refuse. */
  use?(service: PubSubService, topic: string): Promise<unknown>;
}

const nothing = (): void => {};

const BY_CAPABILITY: Record<keyof Capabilities, CapabilityTests> = {
  headers: {
    tests: headerTests,
    use: (it, topic) => it.publish(topic, 1, {headers: {a: 'b'}}),
  },
  groups: {
    tests: groupTests,
    use: (it, topic) => it.subscribe(topic, nothing, {group: 'g'}),
  },
  redelivery: {tests: redeliveryTests},
  durable: {
    tests: durableTests,
    use: (it, topic) =>
      it.subscribe(topic, nothing, {group: 'g', durable: true}),
  },
  replay: {
    tests: replayTests,
    use: (it, topic) => it.subscribe(topic, nothing, {since: new Date()}),
  },
  requests: {tests: requestTests, use: (it, topic) => it.request(topic, 1)},
  mandatory: {
    tests: mandatoryTests,
    use: (it, topic) => it.publish(topic, 1, {mandatory: true}),
  },
  ordering: {
    tests: orderingTests,
    use: (it, topic) =>
      it.subscribe(`${topic}/{id}`, nothing, {group: 'g', orderBy: '{id}'}),
  },
  inspection: {tests: inspectionTests, use: it => it.groups()},
  qos: {use: (it, topic) => it.publish(topic, 1, {qos: 2})},
  retain: {
    tests: retainTests,
    use: (it, topic) => it.publish(topic, 1, {retain: true}),
  },
};

/**
 * Defines the tests that every engine has to pass. It uses the global
 * `describe`, `it`, `beforeEach` and `afterEach`; allow a test 60 seconds.
 *
 * @param name - Opens the title of the suite.
 */
export function testPubSubEngine(
  name: string,
  engine: EngineSuiteOptions,
): void {
  describe(`${name}, as an engine`, () => {
    const harness = new EngineHarness(() => engine.options());
    renewBeforeEachTest(harness);

    it('declares its capabilities', async () => {
      const service = harness.service();
      await service.start();
      const declared = service.capabilities();
      // These are optional, so the expected list may leave them out.
      for (const each of ['mandatory', 'ordering', 'inspection'] as const) {
        if (!(each in engine.capabilities)) delete declared[each];
      }
      assert.deepEqual(declared, engine.capabilities);
    });

    describe('delivery', () => deliveryTests(harness));
    describe('payloads', () => payloadTests(harness, engine));

    for (const [capability, {tests, use}] of Object.entries(BY_CAPABILITY)) {
      if (engine.capabilities[capability as keyof Capabilities]) {
        if (tests) describe(capability, () => tests(harness, engine));
      } else if (use && capability in engine.capabilities) {
        it(`refuses what needs "${capability}"`, () =>
          assert.rejects(use(harness.service(), harness.topic('a')), {
            code: ErrorCodes.UNSUPPORTED,
          }));
      }
    }

    describe('life cycle', () => lifeCycleTests(harness, engine));
  });
}

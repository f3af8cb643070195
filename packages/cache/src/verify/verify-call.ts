// Verifies a hit of a service's or repository's method.
import {isPromiseLike, ValueOrPromise} from '@loopback/core';
import {Lookup} from '../inputs/lookup';
import {Resolution} from '../service/loading/types';
import {Policy} from '../service/policy';
import {takeSnapshot} from '../service/values/snapshot';
import {valueDifferences, WHOLE} from './differences';
import {Verification} from './verification';

type Fresh = Pick<Resolution, 'value' | 'untouched'>;

/** Gives the method's fresh result, in the form in which a miss would give it. */
export function verifyCall(
  verification: Verification,
  lookup: Lookup,
  method: () => unknown,
  policy: Policy,
): Promise<Fresh> {
  const run = (): unknown =>
    lookup.runAgain(verification.entry, verification).inForeground(method);
  return finish(verification, verification.run(run, policy), policy);
}

/** The same for a method that declares no promise. It gives one only if the method does. */
export function verifySyncCall(
  verification: Verification,
  lookup: Lookup,
  method: () => unknown,
  policy: Policy,
): ValueOrPromise<Fresh> {
  const {entry} = verification;
  const run = (): unknown =>
    lookup.runAgain(entry, verification).synchronously(method);
  let result: unknown;
  try {
    result = verification.runSync(run, policy);
  } catch (error) {
    if (verification.mayServeStale(error, policy)) return entry;
    void verification.conclude([WHOLE]);
    throw error;
  }
  if (isPromiseLike(result)) return finish(verification, result, policy);
  const [fresh, paths] = compare(verification, result);
  void verification.conclude(paths);
  return fresh;
}

async function finish(
  verification: Verification,
  running: PromiseLike<unknown>,
  policy: Policy,
): Promise<Fresh> {
  let result: unknown;
  try {
    result = await running;
  } catch (error) {
    if (verification.mayServeStale(error, policy)) return verification.entry;
    await verification.conclude([WHOLE]);
    throw error;
  }
  const [fresh, paths] = compare(verification, result);
  await verification.conclude(paths);
  return fresh;
}

function compare(
  verification: Verification,
  result: unknown,
): [Fresh, paths: string[]] {
  // The cached result could be stored. If this one cannot, all of it differs.
  const unstorable: [Fresh, string[]] = [
    {value: result, untouched: true},
    [WHOLE],
  ];
  try {
    const {maxEntryBytes} = verification.verifier.internals.memory.bounds;
    const {value, size} = takeSnapshot(result, maxEntryBytes);
    if (size > maxEntryBytes) return unstorable;
    return [{value}, valueDifferences(verification.entry.value, value)];
  } catch {
    return unstorable;
  }
}

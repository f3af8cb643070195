// A shared store outlives the instances, so it also keeps how far the log has been
// applied to it. A new instance reads on from there, and keeps the store's entries.
import {Database} from '@loopwire/core/data';
import {shortDigestOf} from '../../service/names';
import {SharedTier} from '../../service/shared-tier/shared-tier';

const FORMAT = 1;

export interface Checkpoint {
  /** Where to read the log from. Without it, any table may have changed. */
  position?: unknown;
  /** The version of each table that was followed, by its qualified name. */
  versions: Record<string, string>;
}

export function noteName({address}: Database): string {
  return `$log/${shortDigestOf(address)}`;
}

/** Gives `undefined` if the store has none that can be read. */
export async function loadCheckpoint(
  shared: SharedTier,
  database: Database,
): Promise<Checkpoint | undefined> {
  try {
    const {v, position, versions} = JSON.parse(
      (await shared.readNote(noteName(database)))!,
    );
    return v === FORMAT ? {position, versions: {...versions}} : undefined;
  } catch {
    return undefined;
  }
}

/** Does nothing unless the store has had each invalidation that was made up to now. */
export async function saveCheckpoint(
  shared: SharedTier,
  database: Database,
  checkpoint: Checkpoint,
): Promise<void> {
  const text = JSON.stringify({v: FORMAT, ...checkpoint});
  if (await shared.hasAllInvalidations())
    await shared.writeNote(noteName(database), text);
}

// A shared store outlives the instances, so it also keeps how far the log has been
// applied to it. A new instance reads on from there, and keeps the store's entries.
import {shortDigestOf} from '../../service/names';
import {SharedTier} from '../../service/shared-tier/shared-tier';
import {TrackedSource} from '../tracked-source';

const FORMAT = 1;

export interface Checkpoint {
  /** Where to read the log from. Without it, any table may have changed. */
  position?: unknown;
  /** The version of each table that was followed, by its qualified name. */
  versions: Record<string, string>;
}

/** A checkpoint is not found once a function has been redefined, which may change any result. */
export function noteName({database, catalogs}: TrackedSource): string {
  const routines = catalogs.latest.description.routines.map(({body}) => body);
  return `$log/${shortDigestOf(JSON.stringify([database.address, routines]))}`;
}

/** Gives `undefined` if the store has none that can be read. */
export async function loadCheckpoint(
  shared: SharedTier,
  source: TrackedSource,
): Promise<Checkpoint | undefined> {
  try {
    const {v, position, versions} = JSON.parse(
      (await shared.readNote(noteName(source)))!,
    );
    return v === FORMAT ? {position, versions: {...versions}} : undefined;
  } catch {
    return undefined;
  }
}

/** Does nothing unless the store has had each invalidation that was made up to now. */
export async function saveCheckpoint(
  shared: SharedTier,
  source: TrackedSource,
  checkpoint: Checkpoint,
): Promise<void> {
  const text = JSON.stringify({v: FORMAT, ...checkpoint});
  if (await shared.hasAllInvalidations())
    await shared.writeNote(noteName(source), text);
}

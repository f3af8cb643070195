import {ErrorCodes, LoopwireError} from '../errors';

/**
 * Loads an optional peer dependency. Pass the caller's own `require`, so that
 * the package is looked up from the one that declares it.
 */
export function loadDriver<T>(name: string, load: NodeJS.Require): T {
  try {
    load.resolve(name);
  } catch {
    throw new LoopwireError(
      ErrorCodes.MISSING_DRIVER,
      `The package "${name}" is needed for this server. Run: npm install ${name}`,
    );
  }
  return load(name) as T;
}

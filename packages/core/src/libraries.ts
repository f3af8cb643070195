// Names an installed library in a message. It imports none of them.
import {join, sep} from 'node:path';
import {ErrorCodes, LoopwireError} from './errors';

/** A private member of another library that is not as Loopwire expects. */
export interface UnexpectedMember {
  /** The package's name, or `node`. */
  library: string;
  /** Such as `Context.registry`. */
  member: string;
  /** What follows for the user, such as "the cache cannot start". */
  consequence: string;
  /** An instance of one of the library's classes. It tells which copy is meant. */
  instance?: object;
}

const warned = new Set<string>();

export function unexpectedMember(found: UnexpectedMember): LoopwireError {
  const library = describeLibrary(found.library, found.instance);
  return new LoopwireError(
    ErrorCodes.UNSUPPORTED,
    `In ${library}, ${found.member} is not as Loopwire expects, so ${found.consequence}`,
  );
}

/** Warns, once in the process, that a feature is turned off. */
export function warnOfUnexpectedMember(found: UnexpectedMember): void {
  const key = `${found.library} ${found.member}`;
  if (warned.has(key)) return;
  warned.add(key);
  const {message, code} = unexpectedMember(found);
  process.emitWarning(message, {code});
}

/**
 * Gives a loaded package's name and version, such as `express 4.21.2`. Of
 * several copies, it takes the one that made `instance`.
 */
export function describeLibrary(name: string, instance?: object): string {
  if (name === 'node') return `Node.js ${process.versions.node}`;
  const folder = join(sep, 'node_modules', name, sep);
  const files = Object.keys(require.cache).filter(
    path => path.includes(folder) && !path.endsWith('.json'),
  );
  const file = files.find(path => exportsClassOf(path, instance)) ?? files[0];
  try {
    const root = file.slice(0, file.lastIndexOf(folder)) + folder;
    return `${name} ${require(join(root, 'package.json')).version}`;
  } catch {
    // A bundled application has no manifests.
    return `${name} (version unknown)`;
  }
}

function exportsClassOf(path: string, instance?: object): boolean {
  const exported = Object(require.cache[path]?.exports);
  // Read descriptors, because a getter may load a module or warn.
  const members = Object.values(Object.getOwnPropertyDescriptors(exported));
  return [exported, ...members.map(({value}) => value)].some(
    type =>
      typeof type === 'function' && type.prototype && instance instanceof type,
  );
}

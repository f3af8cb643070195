// What `index.ts` gives on Node, from what every browser has. The compiler's
// `Buffer` is a `Uint8Array` here.
export * from './browser/bytes';
export * from './browser/crypto';
export * from './browser/event-emitter';
export * from './browser/lru-cache';

function hasTag<T>(tag: string): (value: unknown) => value is T {
  // Unlike `instanceof`, this recognises a value from another frame.
  return (value): value is T =>
    Object.prototype.toString.call(value) === `[object ${tag}]`;
}

export const types = {
  isArrayBuffer: hasTag<ArrayBuffer>('ArrayBuffer'),
  isDate: hasTag<Date>('Date'),
  isMap: hasTag<Map<unknown, unknown>>('Map'),
  isRegExp: hasTag<RegExp>('RegExp'),
  isSet: hasTag<Set<unknown>>('Set'),
};

export function debugLog(_name: string): (...args: unknown[]) => void {
  return () => {};
}

export function allowManyListeners(_signal: AbortSignal): void {}

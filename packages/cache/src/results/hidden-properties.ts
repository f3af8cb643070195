// A model's hidden properties are not in its JSON, and so in no entry. An
// interceptor that reads one, as to check the owner, needs the method to run.
import {LoopwireError} from '@loopwire/core';
import {CacheErrorCodes} from '../stores/errors';

/** Called when code reads a hidden property. */
export type HiddenRead = (name: string) => void;

export function hiddenNamesOf(model: object): string[] {
  const {definition} = model.constructor as {
    definition?: {settings?: {hiddenProperties?: string[]}};
  };
  return definition?.settings?.hiddenProperties ?? [];
}

/** Has the models in a method's own result report each read of a hidden property. */
export function watchHidden(value: unknown, onRead: HiddenRead): void {
  if (typeof value !== 'object' || value === null) return;
  if (ArrayBuffer.isView(value)) return;
  const hidden = value.constructor ? hiddenNamesOf(value) : [];
  for (const name of Object.keys(value)) {
    if (!hidden.includes(name)) {
      watchHidden(Reflect.get(value, name), onRead);
      continue;
    }
    const own = Object.getOwnPropertyDescriptor(value, name)!;
    if (own.get) continue;
    Reflect.defineProperty(value, name, {
      get: () => (onRead(name), own.value),
      set: given => (own.value = given),
    });
  }
}

/** A prototype for a restored model, whose hidden properties throw when read. */
export function withoutHidden(prototype: object, onRead: HiddenRead): object {
  const hiding: object = Object.create(prototype);
  for (const name of hiddenNamesOf(prototype)) {
    Object.defineProperty(hiding, name, {
      get() {
        onRead(name);
        throw new LoopwireError(
          CacheErrorCodes.UNSTORABLE_VALUE,
          `A cached ${prototype.constructor.name} has no "${name}", which is hidden. The route is no longer cached`,
        );
      },
      set(this: object, value: unknown) {
        const open = {writable: true, enumerable: true, configurable: true};
        Object.defineProperty(this, name, {value, ...open});
      },
    });
  }
  return hiding;
}

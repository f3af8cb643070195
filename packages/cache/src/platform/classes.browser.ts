// A browser cannot be asked for private fields. It has no requests, only arguments,
// and there an instance is refused if its class so much as mentions one.
export function privateFieldsOf(instance: object): [] | undefined {
  const prototype: object | null = Object.getPrototypeOf(instance);
  if (!prototype) return [];
  if (/\.#[\p{L}_$]|_classPrivateField/u.test(`${prototype.constructor}`))
    return;
  return privateFieldsOf(prototype);
}

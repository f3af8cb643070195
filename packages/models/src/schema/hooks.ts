interface Observed {
  _observers?: Record<string, unknown[] | undefined>;
  base?: Observed;
}

/** Whether a juggler model, or one that it extends, observes this hook. */
export function hasHook(model: object, hook: string): boolean {
  for (let each: Observed | undefined = model; each; each = each.base) {
    if (each._observers?.[hook]?.length) return true;
  }
  return false;
}

/** A browser cannot be asked for private fields, so any instance may have some. */
export function privateFieldsOf(
  _instance: object,
): [name: string, value: unknown][] | undefined {
  return undefined;
}

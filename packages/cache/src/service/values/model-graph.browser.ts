/** A browser has no LoopBack models. */
export function holdsMoreThan(_model: object, _max: number): boolean {
  return false;
}

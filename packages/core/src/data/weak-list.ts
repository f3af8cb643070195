/** A list that lets its members be garbage collected, so that it may outlive an application. */
export class WeakList<T extends object> {
  private references: WeakRef<T>[] = [];

  get isEmpty(): boolean {
    return !this.references.some(each => each.deref());
  }

  add(value: T): void {
    if (!this.values().includes(value))
      this.references.push(new WeakRef(value));
  }

  values(): T[] {
    const values = this.references.map(each => each.deref());
    if (!values.includes(undefined)) return values as T[];
    this.references = this.references.filter(each => each.deref());
    return this.values();
  }
}

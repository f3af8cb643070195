/** A list on a ring buffer, whose `shift` takes constant time at any length. */
export class Fifo<T> {
  length = 0;
  private items = new Array<T | undefined>(4);
  private head = 0;

  push(item: T): void {
    if (this.length === this.items.length) this.grow();
    this.items[this.slot(this.length++)] = item;
  }

  unshift(item: T): void {
    if (this.length === this.items.length) this.grow();
    this.head = this.slot(-1);
    this.items[this.head] = item;
    this.length++;
  }

  shift(): T | undefined {
    if (this.length === 0) return undefined;
    const item = this.items[this.head];
    this.items[this.head] = undefined;
    this.head = this.slot(1);
    this.length--;
    return item;
  }

  toArray(): T[] {
    return Array.from({length: this.length}, (_, i) => this.at(i));
  }

  at(index: number): T {
    return this.items[this.slot(index)] as T;
  }

  /** Empties the list, and returns what it held. */
  clear(): T[] {
    const all = this.toArray();
    this.items = new Array(4);
    this.head = this.length = 0;
    return all;
  }

  // The capacity is a power of two, so the mask wraps an index around.
  private slot(index: number): number {
    return (this.head + index) & (this.items.length - 1);
  }

  private grow(): void {
    const items = new Array<T | undefined>(this.length * 2);
    for (let i = 0; i < this.length; i++) items[i] = this.at(i);
    this.items = items;
    this.head = 0;
  }
}

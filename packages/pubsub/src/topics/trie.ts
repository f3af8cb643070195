import type {Filter} from './filter';

class Node<T> {
  children?: Map<string, Node<T>>;
  /** The children `+` and `#`, kept apart to save two look-ups a level. */
  one?: Node<T>;
  rest?: Node<T>;
  value?: T;

  child(level: string): Node<T> | undefined {
    if (level === '+') return this.one;
    return level === '#' ? this.rest : this.children?.get(level);
  }

  setChild(level: string, node: Node<T> | undefined): void {
    if (level === '+') this.one = node;
    else if (level === '#') this.rest = node;
    else if (node) (this.children ??= new Map()).set(level, node);
    else this.children?.delete(level);
  }

  get empty(): boolean {
    return !(this.value ?? this.one ?? this.rest ?? this.children?.size);
  }
}

/** Maps filters to values. Matching a topic takes no longer with more filters. */
export class FilterTrie<T extends object> {
  private readonly byPattern = new Map<string, T>();
  private readonly exact = new Map<string, T>();
  private readonly root = new Node<T>();

  get size(): number {
    return this.byPattern.size;
  }

  get(pattern: string): T | undefined {
    return this.byPattern.get(pattern);
  }

  set(filter: Filter, value: T): void {
    this.byPattern.set(filter.pattern, value);
    if (filter.exact) {
      this.exact.set(filter.pattern, value);
      return;
    }
    let node = this.root;
    for (const level of filter.levels) {
      if (!node.child(level)) node.setChild(level, new Node());
      node = node.child(level)!;
    }
    node.value = value;
  }

  delete({pattern, levels, exact}: Filter): void {
    if (!this.byPattern.delete(pattern)) return;
    if (exact) {
      this.exact.delete(pattern);
      return;
    }
    const path = [this.root];
    for (const level of levels) path.push(path.at(-1)!.child(level)!);
    path.at(-1)!.value = undefined;
    for (let i = levels.length; i > 0 && path[i].empty; i--) {
      path[i - 1].setChild(levels[i - 1], undefined);
    }
  }

  matches(topic: string): boolean {
    if (this.exact.has(topic)) return true;
    const found = {any: false};
    this.match(topic, markFound, found);
    return found.any;
  }

  /** Calls `visit` with the value of each filter that matches `topic`. */
  match<A>(topic: string, visit: (value: T, arg: A) => void, arg: A): void {
    if (this.byPattern.size === 0) return;
    const value = this.exact.get(topic);
    const wildcards = this.byPattern.size > this.exact.size;
    if (value) visit(value, arg);
    if (wildcards) walk(this.root, topic, 0, visit, arg);
  }
}

function markFound(_value: unknown, found: {any: boolean}): void {
  found.any = true;
}

/** `from` is the index of the topic's next level, or past its end if none is left. */
function walk<T, A>(
  node: Node<T>,
  topic: string,
  from: number,
  visit: (value: T, arg: A) => void,
  arg: A,
): void {
  // A wildcard in the first level does not match `$SYS` and the like.
  const hidden = from === 0 && topic[0] === '$';
  if (node.rest?.value && !hidden) visit(node.rest.value, arg);
  if (from > topic.length) {
    if (node.value) visit(node.value, arg);
    return;
  }
  let end = topic.indexOf('/', from);
  if (end < 0) end = topic.length;
  const child = node.children?.get(topic.slice(from, end));
  if (child) walk(child, topic, end + 1, visit, arg);
  if (node.one && !hidden) walk(node.one, topic, end + 1, visit, arg);
}

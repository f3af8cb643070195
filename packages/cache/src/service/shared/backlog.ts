import type {Filter, Invalidation} from '../invalidation';

const MAX_FILTERS = 100;
const CHARACTERS_PER_NAME = 400;

/** Invalidations that the store has yet to hear of. */
export class Backlog {
  private readonly keys = new Set<string>();
  private readonly tags = new Set<string>();
  private filters: Filter[] = [];
  private characters = 0;
  private all = false;

  constructor(private readonly max: number) {}

  get size(): number {
    return this.all ? 1 : this.keys.size + this.tags.size + this.filters.length;
  }

  add(what: Invalidation): void {
    if (this.all) return;
    for (const kind of ['keys', 'tags'] as const) {
      for (const name of what[kind] ?? []) {
        if (!this[kind].has(name)) this.characters += name.length;
        this[kind].add(name);
      }
    }
    if (what.filter) this.filters.push(what.filter);
    const full =
      this.size > this.max ||
      this.filters.length > MAX_FILTERS ||
      this.characters > this.max * CHARACTERS_PER_NAME;
    if (what.all === true || full) {
      this.empty();
      this.all = true;
    }
  }

  /** Hands over all that it holds. */
  take(): Invalidation[] {
    const taken = this.all
      ? [{all: true}]
      : [
          {keys: [...this.keys], tags: [...this.tags]},
          ...this.filters.map(filter => ({filter})),
        ];
    this.empty();
    return taken;
  }

  private empty(): void {
    this.keys.clear();
    this.tags.clear();
    this.filters = [];
    this.characters = 0;
    this.all = false;
  }
}

// A browser tracks no database, so none of its tags stands for a table.

export interface TableLookup {
  check(tags: readonly string[]): undefined;
}

export const anyWriteTo = (tag: string): string => tag;

export const withWriteTags = <T>(tags: T, _lookup?: TableLookup): T => tags;

export const withReaderTags = withWriteTags;

export const isTracked = (_tag: string): boolean => false;

export function tableOf(_tag: string): undefined {}

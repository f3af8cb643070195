// A browser tracks no database, so none of its tags stands for a table.

export const anyWriteTo = (tag: string): string => tag;

export const readersOf = (_tag: string): string[] => [];

export const isTracked = (_tag: string): boolean => false;

export function tableOf(_tag: string): undefined {}

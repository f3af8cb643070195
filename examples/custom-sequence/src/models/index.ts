export * from './cache.model';
export * from './note.model';

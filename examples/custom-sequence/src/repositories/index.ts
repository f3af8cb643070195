export * from './cache.repository';
export * from './note.repository';
export * from './pubsub.repository';

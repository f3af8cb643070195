// SHIM
export * from './dependencies/tag-set';

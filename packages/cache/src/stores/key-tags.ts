// SHIM
export * from './memory/entry';

// SHIM
export * from './dependencies/table-tags';

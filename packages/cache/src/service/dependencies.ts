// SHIM
export * from './dependencies/dependencies';

// SHIM
export * from './copy';

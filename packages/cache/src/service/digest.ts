// SHIM
export * from './names';

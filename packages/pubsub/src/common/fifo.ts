// SHIM
export * from '../fifo';

// SHIM
export * from './shared-tier/store-calls';

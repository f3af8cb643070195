export * from './device.model';
export * from './reading.model';

export * from './device.repository';
export * from './reading.repository';

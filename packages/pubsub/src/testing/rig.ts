// SHIM
export {EngineHarness as Rig, range, until} from './harness';

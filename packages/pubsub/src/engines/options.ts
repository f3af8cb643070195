// SHIM
export {ENGINE_RULES, EngineSettings, kindOfClient} from './registry';

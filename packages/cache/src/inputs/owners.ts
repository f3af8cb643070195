// SHIM
export {injectsNothing} from './instances';

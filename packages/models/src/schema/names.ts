export {tagNamesOf} from './repository'; // SHIM

export {answerCachedCall as consult} from './dispatch'; // SHIM

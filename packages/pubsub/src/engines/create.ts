import {invalidOption} from '@loopwire/core/internal';
import {InProcessEngine} from './in-process/in-process.engine';
import {EngineSettings} from './options';
import type {Engine} from './types';

const CHOICES = ['engine', 'client', 'url', 'eventEmitter'] as const;

/** Opens nothing. `path` is what comes before an option's name. */
export function createEngine(settings: EngineSettings, path = ''): Engine {
  const [first, second] = CHOICES.filter(name => settings[name]);
  if (second) {
    throw invalidOption(path + second, `cannot go with "${first}": give one`);
  }
  const {engine} = settings;
  if (engine) return engine;
  return new InProcessEngine(settings);
}

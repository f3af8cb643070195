import type {FailureReporter} from '@loopwire/core/internal';
import {HttpCacheStats} from '../types';
import {BodyBuffers} from './capture';
import {Flights} from './flights';
import {ResponseStore} from './response-store';
import {Settings} from './types';
import {Work} from './work';

/** The state of one cache, which its requests share. */
export interface CacheContext {
  settings: Settings;
  store: ResponseStore;
  buffers: BodyBuffers;
  flights: Flights;
  work: Work;
  counts: Omit<HttpCacheStats, 'pending' | 'bufferedBytes'>;
  report: FailureReporter;
}

import {inject, Provider} from '@loopback/core';
import {repository} from '@loopback/repository';
import {
  CacheBindings,
  CacheMetadata,
  CacheStrategy,
  pathStrategy,
} from '@loopwire/cache';
import {Cache} from '../models';
import {CacheRepository} from '../repositories';

export class CacheStrategyProvider implements Provider<
  CacheStrategy | undefined
> {
  constructor(
    @inject(CacheBindings.METADATA)
    private readonly metadata: CacheMetadata | undefined,
    @repository(CacheRepository) private readonly entries: CacheRepository,
  ) {}

  value(): CacheStrategy | undefined {
    if (!this.metadata) return undefined;
    const {ttl} = this.metadata;
    return pathStrategy({
      check: path => this.entries.get(path),
      set: (path, data) =>
        this.entries.set(path, new Cache({id: path, data, ttl}), {
          ttl: ttl * 1000,
        }),
    });
  }
}

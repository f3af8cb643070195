import {Getter, inject} from '@loopback/core';
import {
  DefaultCrudRepository,
  HasManyRepositoryFactory,
  juggler,
  Model,
  repository,
} from '@loopback/repository';
import {DbDataSource} from '../datasources/db.datasource';
import {Device, Reading} from '../models';
import {numbered} from './numbered';
import {ReadingRepository} from './reading.repository';

export class DeviceRepository extends DefaultCrudRepository<Device, number> {
  readonly readings: HasManyRepositoryFactory<Reading, number>;

  constructor(
    @inject('datasources.db') dataSource: DbDataSource,
    @repository.getter('ReadingRepository')
    getReadings: Getter<ReadingRepository>,
  ) {
    super(Device, dataSource);
    this.readings = this.createHasManyRepositoryFactoryFor(
      'readings',
      getReadings,
    );
    this.registerInclusionResolver('readings', this.readings.inclusionResolver);
  }

  protected definePersistedModel(
    entityClass: typeof Model,
  ): juggler.PersistedModelClass {
    return numbered(super.definePersistedModel(entityClass));
  }
}

import {inject} from '@loopback/core';
import {DefaultCrudRepository} from '@loopback/repository';
import {DbDataSource} from '../datasources/db.datasource';
import {Device} from '../models';

export class DeviceRepository extends DefaultCrudRepository<Device, number> {
  constructor(@inject('datasources.db') dataSource: DbDataSource) {
    super(Device, dataSource);
  }
}

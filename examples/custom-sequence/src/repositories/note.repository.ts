import {inject} from '@loopback/core';
import {DefaultCrudRepository, juggler} from '@loopback/repository';
import {Note} from '../models';

export class NoteRepository extends DefaultCrudRepository<Note, number> {
  constructor(@inject('datasources.db') dataSource: juggler.DataSource) {
    super(Note, dataSource);
  }
}

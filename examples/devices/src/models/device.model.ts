import {Entity, hasMany, model, property} from '@loopback/repository';
import {Reading} from './reading.model';

@model()
export class Device extends Entity {
  @property({id: true, generated: true})
  id: number;

  @property({required: true, jsonSchema: {minLength: 1, maxLength: 200}})
  name: string;

  @property({required: true, jsonSchema: {minLength: 1, maxLength: 64}})
  ownerId: string;

  // PostgreSQL gives null for what was left out, and a PUT sends that back.
  @property({jsonSchema: {nullable: true}})
  location?: string;

  @property({
    jsonSchema: {nullable: true},
    postgresql: {dataType: 'double precision'},
  })
  lastReading?: number;

  @hasMany(() => Reading)
  readings?: Reading[];

  constructor(data?: Partial<Device>) {
    super(data);
  }
}

import {Entity, model, property} from '@loopback/repository';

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

  constructor(data?: Partial<Device>) {
    super(data);
  }
}

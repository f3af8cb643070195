import {Entity, model, property} from '@loopback/repository';

@model()
export class Cache extends Entity {
  @property({id: true})
  id: string;

  @property({type: 'any'})
  data: unknown;

  @property({required: true})
  ttl: number;

  constructor(data?: Partial<Cache>) {
    super(data);
  }
}

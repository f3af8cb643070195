import {Entity, model, property} from '@loopback/repository';

@model()
export class Note extends Entity {
  @property({id: true, generated: true})
  id: number;

  @property({required: true})
  ownerId: string;

  @property({required: true})
  text: string;
}

import {Entity, model, property} from '@loopback/repository';

@model()
export class Reading extends Entity {
  @property({id: true, generated: true})
  id: number;

  @property({required: true, index: true})
  deviceId: number;

  @property({required: true, postgresql: {dataType: 'double precision'}})
  value: number;

  @property({required: true})
  time: Date;

  constructor(data?: Partial<Reading>) {
    super(data);
  }
}

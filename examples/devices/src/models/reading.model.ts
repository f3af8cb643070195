import {Entity, model, property} from '@loopback/repository';

@model()
export class Reading extends Entity {
  /** The message's id, so that a message that comes twice is stored once. */
  @property({id: true, generated: false})
  id: string;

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

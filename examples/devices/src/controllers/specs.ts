import {ContentObject} from '@loopback/rest';

export function json(schema: object): {content: ContentObject} {
  return {content: {'application/json': {schema}}};
}

import {Entity, model, property} from '@loopback/repository';
import {columnType} from '@loopwire/core/data';

const LONG_TEXT = columnType('longText');

/** A row of the event log: one published message. The component writes and removes the rows. */
@model({
  settings: {forceId: false, indexes: {eventLogTime: {keys: {createdAt: 1}}}},
})
export class EventLog extends Entity {
  /** The position in the log. It counts from 1, without gaps, in the order of delivery. */
  @property({
    type: 'number',
    id: true,
    generated: false,
    ...columnType('bigInteger'),
  })
  id: number;

  /** The row's format, which is 1. A row in another format is reported and skipped. */
  @property({type: 'number', required: true})
  version: number;

  /**
   * Twelve hex digits that all rows share. A table that was emptied gets new ones.
   * The message's id is `log-<epoch>-<id>`.
   */
  @property({type: 'string', required: true})
  epoch: string;

  /** Lets a writer find out whether a write that seemed to fail has succeeded. */
  @property({type: 'string', required: true})
  writeId: string;

  /** The topic that the message was published to. */
  @property({type: 'string', required: true, ...LONG_TEXT})
  topic: string;

  /** The message's body, encoded as `encoding` says. */
  @property({type: 'string', ...LONG_TEXT})
  message: string;

  /** It is `base64` for a body that is not UTF-8 text, or that has a zero byte. */
  @property({type: 'string', required: true})
  encoding: 'utf8' | 'base64';

  /** The body's media type, if the message has one. */
  @property({type: 'string'})
  contentType?: string;

  /** The message's headers, as JSON. */
  @property({type: 'string', ...LONG_TEXT})
  headers?: string;

  /**
   * When it was published, by the database's clock if that can be read. It is never
   * earlier than the time of the row before.
   */
  @property({type: 'date', required: true, ...columnType('timeInMillis')})
  createdAt: Date;

  /** Creates a row from the given properties. */
  constructor(data?: Partial<EventLog>) {
    super(data);
  }
}

import {randomUUID} from 'node:crypto';
import {Message} from '../service';

/** Whether a strategy passed on the service's message beside the payload. */
export function isMessage(value: unknown): value is Message {
  const message = value as Partial<Message> | null | undefined;
  return (
    typeof message?.topic === 'string' &&
    typeof message.id === 'string' &&
    typeof message.params === 'object'
  );
}

/** Stands in for the message where a custom strategy delivers a payload alone. */
export function messageFor(filter: string, payload: unknown): Message {
  return {
    id: randomUUID(),
    topic: filter,
    params: {},
    headers: {},
    time: new Date(),
    payload,
  };
}

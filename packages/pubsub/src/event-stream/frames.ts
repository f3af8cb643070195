// https://html.spec.whatwg.org/multipage/server-sent-events.html

// Only these come back unchanged in a `Last-Event-ID` header.
const USABLE_ID = /^[\x21-\x7e]{1,256}$/;

export const HEARTBEAT = ':\n\n';

export interface Frame {
  id?: string;
  event?: string;
  data: unknown;
}

/** The data is always one line of JSON, so no payload can forge a field. */
export function eventFrame({id, event, data}: Frame): string {
  const value = Buffer.isBuffer(data) ? data.toString('base64') : data;
  const name = event ? `event: ${oneLine(event)}\n` : '';
  return `${idField(id)}${name}data: ${JSON.stringify(value) ?? 'null'}\n\n`;
}

/** Opens a stream. It has no data, so a browser fires no event for it. */
export function openingFrame(id?: string, reconnectAfter?: number): string {
  const retry =
    reconnectAfter === undefined ? '' : `retry: ${reconnectAfter}\n`;
  return `:\n${retry}${idField(id)}\n`;
}

function idField(id: string | undefined): string {
  return id !== undefined && USABLE_ID.test(id) ? `id: ${id}\n` : '';
}

function oneLine(text: string): string {
  return String(text).replace(/[\r\n]/g, encodeURIComponent);
}

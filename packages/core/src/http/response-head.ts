// The only file that touches private members of Node's `ServerResponse`.
// `writeHead` turns the status and headers into one text, the "head", and keeps
// it in `_header`. The first call of `_send` then puts it on the socket.
import {IncomingMessage, ServerResponse} from 'node:http';
import type {Socket} from 'node:net';
import {Writable} from 'node:stream';
import {warnOfUnexpectedMember} from '../libraries';

type NodeResponse = ServerResponse & {
  _header?: string | null;
  _send?(...args: unknown[]): boolean;
};

let isEditable: boolean | undefined;

/** Whether this file's other functions work. The first call tries them. */
export function canEditHead(): boolean {
  if (isEditable !== undefined) return isEditable;
  isEditable = behavesAsExpected();
  if (!isEditable) {
    warnOfUnexpectedMember({
      library: 'node',
      member: 'ServerResponse._header or _send',
      consequence:
        'edge hits are slower, and middleware that sends headers early prevents them and 304s',
    });
  }
  return isEditable;
}

/** Gives `null` until `writeHead` has been called. */
export function headOf(response: NodeResponse): string | null | undefined {
  return response._header;
}

/** Makes the response send this text as its head, without calling `writeHead`. */
export function setHead(response: NodeResponse, head: string): void {
  response._header = head;
}

/**
 * Takes back a head that has not left, lets `edit` change the status and headers,
 * and writes it again. Middleware that wraps `writeHead` does not run again.
 */
export function editHead(response: NodeResponse, edit: () => void): void {
  const status = Number(response._header!.split(' ', 2)[1]);
  response._header = null;
  response.statusCode = status;
  response.chunkedEncoding = false;
  // Without a length, Node has already decided to close an HTTP/1.0 connection.
  if (response.req.httpVersion === '1.0') {
    response.shouldKeepAlive &&= response.hasHeader('content-length');
  }
  edit();
  if (response.statusCode !== status) response.statusMessage = '';
  ServerResponse.prototype.writeHead.call(response, response.statusCode);
}

/** Calls `listener` each time that Node is about to send part of the response. */
export function beforeSend(response: NodeResponse, listener: () => void): void {
  const send = response._send!;
  response._send = (...args) => {
    listener();
    return send.apply(response, args);
  };
}

function behavesAsExpected(): boolean {
  const edited = textSentBy(response => {
    response.writeHead(200);
    editHead(response, () => (response.statusCode = 304));
    response.end();
  });
  const replaced = textSentBy(response => {
    if (headOf(response) !== null) return;
    beforeSend(response, () => setHead(response, 'head '));
    setHead(response, 'an earlier head ');
    response.end('body');
  });
  return edited.startsWith('HTTP/1.1 304 Not') && replaced === 'head body';
}

function textSentBy(answer: (response: ServerResponse) => void): string {
  let text = '';
  const socket = new Writable({
    write(chunk, _encoding, done): void {
      text += chunk;
      done();
    },
  }) as Socket;
  try {
    const response = new ServerResponse(new IncomingMessage(socket));
    response.assignSocket(socket);
    answer(response);
    return text;
  } catch {
    return '';
  }
}

import {maxHeaderSize} from 'node:http';

const EMPTY = Buffer.alloc(0);
const STATUS_LENGTH = 'HTTP/1.1 100'.length;
// This leaves out 101, which ends the exchange and is the parser's to refuse.
const INFORMATIONAL = /^HTTP\/1\.\d (?!101)(1\d\d)/;
const END_OF_HEAD = /\n\r?\n/;
const CONNECTION = /^connection:[^\n]*\n/gim;

/**
 * Takes each `100 Continue` out of the start of one answer. A client must
 * accept it unasked (RFC 9110 §15.2), and undici drops the connection.
 */
export class ContinueFilter {
  /** Whether the final response has begun, after which all bytes pass as they are. */
  done = false;
  private held: Buffer = EMPTY;

  /** Gives the bytes that the parser may have now. */
  pass(chunk: Buffer): Buffer {
    let rest = this.held.length ? Buffer.concat([this.held, chunk]) : chunk;
    const passed: Buffer[] = [];
    for (;;) {
      rest = withoutBlankLines(rest);
      if (rest.length < STATUS_LENGTH) break;
      const start = rest.toString('latin1', 0, STATUS_LENGTH);
      const status = INFORMATIONAL.exec(start)?.[1];
      const length = status ? headLength(rest) : undefined;
      if (length === undefined) {
        // A head that is too long is the parser's to refuse.
        this.done = !status || rest.length > maxHeaderSize;
        break;
      }
      if (status !== '100')
        passed.push(withoutConnectionHeader(rest.subarray(0, length)));
      rest = rest.subarray(length);
    }
    this.held = this.done ? EMPTY : rest;
    if (this.done) passed.push(rest);
    return passed.length === 1 ? passed[0] : Buffer.concat(passed);
  }
}

// After `Connection: close` the parser would refuse the final response.
function withoutConnectionHeader(head: Buffer): Buffer {
  return Buffer.from(head.toString('latin1').replace(CONNECTION, ''), 'latin1');
}

function withoutBlankLines(bytes: Buffer): Buffer {
  let start = 0;
  while (bytes[start] === 0x0d || bytes[start] === 0x0a) start++;
  return start === 0 ? bytes : bytes.subarray(start);
}

function headLength(bytes: Buffer): number | undefined {
  const end = END_OF_HEAD.exec(bytes.toString('latin1', 0, maxHeaderSize));
  return end ? end.index + end[0].length : undefined;
}

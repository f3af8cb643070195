import {Response} from '@loopback/rest';
import {tapHeaderWrites, tapSending} from '@loopwire/core/http';
import {OutgoingHttpHeader, OutgoingHttpHeaders} from 'node:http';
import {silently} from '../inputs/request-reads';

type Value = string | string[];

/** What a method did to one header. */
export type HeaderChange =
  | [action: 'set' | 'append', name: string, value: Value]
  | [action: 'remove', name: string];

/**
 * Finds what a method changes in a response's status and headers. What middleware
 * set before it belongs to one request, and must never be stored.
 */
export class HeaderWatch {
  private readonly status: number;
  private readonly before = new Map<string, Value>();
  private readonly written: string[] = [];

  constructor(
    private readonly response: Response,
    /** Hears that the headers, or a stream, are about to be sent. */
    private onSending?: () => void,
  ) {
    this.status = response.statusCode;
    const headers = this.current();
    for (const name in headers) this.before.set(name, copy(headers[name]!));
    // A comparison alone would miss a header set to the value that it had.
    tapHeaderWrites(response, this.written);
    if (onSending) tapSending(response, () => this.onSending?.());
  }

  /** Drops the listener, so that a slow response does not keep the run in memory. */
  release(): void {
    this.onSending = undefined;
  }

  /** The status, if the method set one. */
  changedStatus(): number | undefined {
    const {statusCode} = this.response;
    return statusCode === this.status ? undefined : statusCode;
  }

  changes(): HeaderChange[] {
    const changes: HeaderChange[] = [];
    const headers = this.current();
    const written = this.written.map(name => String(name).toLowerCase());
    for (const name in headers) {
      const value = copy(headers[name]!);
      const old = this.before.get(name);
      if (value === old && !written.includes(name)) continue;
      const added = old === undefined ? undefined : addedTo(old, value, name);
      if (added?.length) changes.push(['append', name, added]);
      else if (written.includes(name) || String(old) !== String(value)) {
        changes.push([name === 'vary' ? 'append' : 'set', name, value]);
      }
    }
    for (const name of this.before.keys()) {
      if (!(name in headers)) changes.push(['remove', name]);
    }
    return changes;
  }

  /** Takes back the work of a method whose answer is not the one to send. */
  undo(): void {
    for (const [, name] of this.changes()) {
      const old = this.before.get(name);
      if (old === undefined) this.response.removeHeader(name);
      else this.response.setHeader(name, old);
    }
    this.response.statusCode = this.status;
  }

  private current(): OutgoingHttpHeaders {
    return silently(() => this.response.getHeaders());
  }
}

/** Repeats a method's changes on the response to a hit. */
export function applyChanges(
  response: Response,
  changes: readonly HeaderChange[],
): void {
  for (const [action, name, value] of changes) {
    if (action === 'remove') response.removeHeader(name);
    else if (action === 'set') response.setHeader(name, copy(value));
    else if (name === 'vary') response.vary(String(value));
    else response.append(name, copy(value));
  }
}

/** Gives the members of a comma-separated header, in lower case. */
export function listOf(value: OutgoingHttpHeader | undefined): string[] {
  return String(value ?? '')
    .split(',')
    .map(member => member.trim().toLowerCase())
    .filter(Boolean);
}

function copy(value: OutgoingHttpHeader): Value {
  return Array.isArray(value) ? value.map(String) : String(value);
}

/** Gives what was appended to a header, or `undefined` if it was replaced. */
function addedTo(old: Value, now: Value, name: string): string[] | undefined {
  const split = (value: Value): string[] =>
    name === 'vary' ? String(value).split(/\s*,\s*/) : [value].flat();
  const [kept, all] = [split(old), split(now)];
  return kept.every((line, index) => line === all[index])
    ? all.slice(kept.length)
    : undefined;
}

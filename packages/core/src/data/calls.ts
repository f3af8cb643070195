// Knows the methods of a juggler connector, and where each has its arguments.
import {Callback, CallOptions, Connector, Row} from './juggler';
import {Command, Operation, WriteAction} from './listeners';
import {StoredModel} from './stored-model';

export interface ConnectorCall extends Operation {
  method: string;
  /** The arguments between the model and the options. */
  args: unknown[];
  options: CallOptions;
}

/** Passes a call on towards the connector. */
export type Send = (call: ConnectorCall, done: Callback) => void;

/** `arity` counts the arguments between the model and the options. */
export type MethodShape = [kind: ConnectorCall['kind'], arity?: number];

const RECORD_METHODS: Record<string, MethodShape> = {
  all: ['read', 1],
  count: ['read', 1],
  create: ['write', 1],
  createAll: ['write', 1],
  findOrCreate: ['write', 2],
  save: ['write', 1],
  updateOrCreate: ['write', 1],
  replaceOrCreate: ['write', 1],
  upsertWithWhere: ['write', 2],
  replaceById: ['write', 2],
  updateAttributes: ['write', 2],
  update: ['write', 2],
  destroy: ['write', 1],
  destroyAll: ['write', 1],
  automigrate: ['migration'],
  autoupdate: ['migration'],
  commit: ['commit'],
  rollback: ['rollback'],
  execute: ['command'],
};

/** The methods through which the juggler reaches a connector's records, if it has any. */
export function dataMethodsOf(connector: object): [string, MethodShape][] {
  const has = (name: string): boolean =>
    typeof Reflect.get(connector, name) === 'function';
  return has('all')
    ? Object.entries(RECORD_METHODS).filter(([name]) => has(name))
    : [];
}

interface ParsedCall {
  call: ConnectorCall;
  done: Callback;
  /** Builds the connector's arguments for this call, or for one made from it. */
  argumentsOf(call: ConnectorCall, done: Callback): unknown[];
}

/** Gives `undefined` for a call without a callback, unless it is a read. */
export function parseCall(
  {relational}: Connector,
  method: string,
  [kind, arity]: MethodShape,
  given: unknown[],
): ParsedCall | undefined {
  let at = given.length - 1;
  while (at >= 0 && typeof given[at] !== 'function') at--;
  const hasCallback = at >= 0;
  if (!hasCallback && kind !== 'read') return undefined;
  const count = hasCallback ? at : given.length;
  const first = arity === undefined ? 0 : 1;
  const isSql = kind === 'command' && relational;
  const end = Math.min(count, isSql ? 2 : first + (arity ?? count));
  const hasOptions = count > end;
  const options = ((hasOptions ? given[end] : undefined) ?? {}) as CallOptions;
  const model = first ? (given[0] as string) : '';
  const args = given.slice(first, end);
  return {
    call: {kind, method, model, args, options, transaction: undefined},
    done: hasCallback ? (given[at] as Callback) : (): void => {},
    argumentsOf(call, done) {
      const all = first ? [call.model, ...call.args] : [...call.args];
      if (hasOptions) all.push(call.options);
      else if (isSql && call.options !== options) {
        // The SQL has joined a transaction, and options come after parameters.
        all.splice(1, 1, all[1] ?? [], call.options);
      }
      if (hasCallback) all.push(done, ...given.slice(at + 1));
      return all;
    },
  };
}

/** Describes a call whose records are not known. Only a query is sure not to write. */
export function commandOf(
  {kind, args}: ConnectorCall,
  {relational}: Connector,
): Command {
  if (kind === 'command') {
    return relational
      ? {type: 'sql', sql: String(args[0]), params: args[1]}
      : {type: 'write', description: 'execute()'};
  }
  return {type: kind === 'read' || kind === 'migration' ? kind : 'write'};
}

/** How many records a write changed, if the connector tells. */
export function countOf(results: unknown[]): number | undefined {
  return (results[0] as {count?: number} | undefined)?.count;
}

/** Whether a write's outcome says that it left its model's records as they were. */
export function changedNothing(
  {method}: ConnectorCall,
  {database}: StoredModel,
  [error, ...results]: unknown[],
): boolean {
  // A failed `createAll` may have stored the records before the one that failed.
  if (error) return method !== 'createAll' && !database.mayHaveWritten(error);
  if (method === 'findOrCreate') return !results[1];
  const isCounted = /^(?:update|destroy|destroyAll)$/.test(method);
  return isCounted && countOf(results) === 0;
}

/** Describes a write that has run. `result` is `undefined` if it failed. */
export function actionOf(
  {method, args}: ConnectorCall,
  model: StoredModel,
  result: unknown,
): WriteAction {
  const [first, second] = args as Row[];
  const [id] = model.idNames;
  const {reportsInsertedIds, upsertsByAnyKey} = model.database;
  switch (id && method) {
    case 'create': {
      // MySQL and SQLite return an auto-increment value even if the id is a string.
      const isId = reportsInsertedIds || model.columnOf(id).isNumber;
      const row = isId ? model.withId(first, result) : first;
      return {type: 'create', rows: [row]};
    }
    case 'createAll': {
      const hasIds = reportsInsertedIds && Array.isArray(result);
      return {type: 'create', rows: (hasIds ? result : args[0]) as Row[]};
    }
    case 'findOrCreate':
      return {type: 'create', rows: [(result ?? second) as Row]};
    case 'update':
      return {type: 'update', where: first, values: second};
    case 'updateAttributes':
      return {type: 'update', where: {[id]: first}, values: second};
    case 'replaceById':
      return {type: 'replace', row: {...second, [id]: first}};
    case 'save':
    case 'updateOrCreate':
    case 'replaceOrCreate':
      if (upsertsByAnyKey) return {type: 'upsert'};
      return {type: 'replace', row: first};
    case 'destroy':
      return {type: 'remove', where: {[id]: first}};
    case 'destroyAll':
      return {type: 'remove', where: first};
    default:
      return {type: 'unknown'};
  }
}

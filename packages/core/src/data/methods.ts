import {
  Callback,
  CallKind,
  CallOptions,
  Connector,
  ConnectorCall,
} from './types';

/** `arity` counts the arguments between the model and the options. */
export type MethodShape = [kind: CallKind, arity?: number];

const RECORDS: Record<string, MethodShape> = {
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

const KEY_VALUE: Record<string, MethodShape> = {
  get: ['read', 1],
  ttl: ['read', 1],
  iterateKeys: ['read', 1],
  set: ['write', 2],
  expire: ['write', 2],
  delete: ['write', 1],
  deleteAll: ['write', 0],
  execute: ['command'],
};

/** The methods through which the juggler reaches a connector's data. */
export function dataMethodsOf(connector: object): [string, MethodShape][] {
  const has = (name: string): boolean =>
    typeof Reflect.get(connector, name) === 'function';
  const shapes = has('all') ? RECORDS : has('get') && has('set') && KEY_VALUE;
  return Object.entries(shapes || {}).filter(([name]) => has(name));
}

export interface ParsedCall {
  call: ConnectorCall;
  done: Callback;
  /** The connector's arguments for this call, or for one made from it. */
  argumentsOf(call: ConnectorCall, done: Callback): unknown[];
}

/** Gives `undefined` for a call whose end cannot be seen, unless it is a read. */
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
  return {
    call: {kind, method, model, args: given.slice(first, end), options},
    done: hasCallback ? (given[at] as Callback) : (): void => {},
    argumentsOf(call, done) {
      const all = first ? [call.model, ...call.args] : [...call.args];
      if (hasOptions) all.push(call.options);
      else if (isSql && call.options !== options) {
        all.splice(1, 1, all[1] ?? [], call.options);
      }
      if (hasCallback) all.push(done, ...given.slice(at + 1));
      return all;
    },
  };
}

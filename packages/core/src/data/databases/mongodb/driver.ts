// Knows MongoDB's Node.js driver, in versions 3.7 to 5. Each operation there picks a
// server and sends it a command, whether it came from a repository, `execute`, a
// collection or a cursor. So commands are followed at that point, in the server's
// own language, with the real names of collections and fields.
import type {EventEmitter} from 'node:events';
import {inThisContext} from '../../async-context';
import {Callback, Connector, Method, resultOf, Row} from '../../juggler';
import {OWN_STATEMENT_MS} from '../../loan';
import {Session} from './session';

export interface Client extends EventEmitter {
  topology?: {selectServer?(...args: unknown[]): unknown};
  close(): Promise<unknown>;
  db(name: string): Db;
  startSession(): Session;
}

export interface Db {
  databaseName: string;
  command(body: Row, options: Row): Promise<Row>;
  collection(name: string, options?: Row): object;
}

export interface MongoConnector extends Connector {
  settings: Row;
  client?: Client;
  db?: Db | null;
  collectionName(model: string): string;
  connect(done?: Callback): void;
  notifyObserversAround(
    hook: string,
    context: object,
    work: Callback,
    done: Callback,
  ): void;
}

export interface Server {
  description: {type?: string; setName?: string; electionId?: unknown};
}

/** A command on its way to a server. */
export interface SentCommand {
  database: string;
  body: Row;
  options: {
    session?: Session;
    writeConcern?: unknown;
    readPreference?: {mode?: string};
  };
  server: Server;
  /** Whether Loopwire itself has sent it. */
  isOwn: boolean;
}

/** Must call `send` once, with a callback that passes its outcome on to `done`. */
export type Interceptor = (
  command: SentCommand,
  send: (done: Callback) => void,
  done: Callback,
) => void;

/** Marks the body of a command of Loopwire's own. The driver sends no symbols. */
const OWN = Symbol('loopwire.data.ownCommand');

type BodyOf = (collection: string, args: Row[], options: Row) => Row;

/**
 * Driver 3 has a method beside `command` for each of these. This gives their
 * commands' bodies, as far as they tell which documents are touched.
 */
const BODIES: Record<string, BodyOf> = {
  command: (_collection, [body]) => body,
  insert: (insert, [documents]) => ({insert, documents: listOf(documents)}),
  update: (update, [updates], {collation}) => ({
    update,
    updates: listOf(updates),
    collation,
  }),
  remove: (name, [deletes], {collation}) => ({
    delete: name,
    deletes: listOf(deletes),
    collation,
  }),
  getMore: collection => ({getMore: 1, collection}),
  query: (find, [{query, fields, ...rest}], {explain}) => ({
    find,
    filter: query,
    projection: fields,
    sort: rest.sort,
    skip: rest.skip,
    limit: rest.limit,
    collation: rest.collation,
    readConcern: rest.readConcern,
    hint: rest.hint,
    min: rest.min,
    max: rest.max,
    returnKey: rest.returnKey,
    explain,
  }),
};

function listOf(given: unknown): unknown[] {
  return Array.isArray(given) ? given : [given];
}

const hooked = new WeakSet<object>();

/** Passes each of a client's commands to `intercept`. Gives false if the driver is not as expected. */
export function interceptCommands(
  {topology}: Client,
  isIdle: () => boolean,
  intercept: Interceptor,
): boolean {
  // Driver 3's legacy topology has `selectServer` too, but most commands bypass it.
  if (!topology?.selectServer || !('description' in topology)) return false;
  if (hooked.has(topology)) return true;
  hooked.add(topology);
  const selectServer = topology.selectServer.bind(topology);
  topology.selectServer = (...args) => {
    if (isIdle()) return selectServer(...args);
    // The driver queues the callback, and may call it from within another operation's.
    const done = inThisContext(args.pop() as Callback);
    return selectServer(...args, (error: unknown, server?: Server) => {
      if (server && !hooked.has(server)) hookServer(server, isIdle, intercept);
      done(error, server);
    });
  };
  return true;
}

function hookServer(
  server: Server,
  isIdle: () => boolean,
  intercept: Interceptor,
): void {
  hooked.add(server);
  const methods = server as unknown as Record<string, Method | undefined>;
  for (const [name, bodyOf] of Object.entries(BODIES)) {
    const original = methods[name]?.bind(server);
    if (!original) continue;
    methods[name] = (...given) => {
      const [namespace, ...args] = given;
      const done = args.pop();
      if (typeof done !== 'function' || isIdle()) return original(...given);
      const options = Object(args.at(-1)) as Row;
      // It is "database.collection" in driver 3, and an object that prints so in later ones.
      const text = String(namespace);
      const [database] = text.split('.', 1);
      const collection = text.slice(database.length + 1);
      const body = bodyOf(collection, args as Row[], options);
      const send = (next: Callback): void =>
        void original(namespace, ...args, inThisContext(next));
      intercept(
        {database, body, options, server, isOwn: OWN in body},
        send,
        done as Callback,
      );
    };
  }
}

/** Opens a second client as the connector opens its own, with some settings changed. */
export async function openClient(
  connector: MongoConnector,
  changed: Row,
): Promise<{client: Client; db: Db}> {
  const own = (value?: unknown): PropertyDescriptor => ({
    value,
    writable: true,
  });
  const copy = Object.create(connector, {
    client: own(),
    db: own(),
    dataSource: own({}),
    settings: own({...connector.settings, ...changed}),
  });
  await resultOf(done =>
    Object.getPrototypeOf(connector).connect.call(copy, done),
  );
  return {client: copy.client, db: copy.db};
}

/** The server's reply in what a command's callback was given. Driver 3 wraps it. */
export function replyIn(result: unknown): Row | undefined {
  const {message} = Object(result);
  return (message?.documents?.[0] ?? result ?? undefined) as Row | undefined;
}

/**
 * The options with which the driver closes a command's connection, once that has
 * been silent for `millis`. Driver 3 knows the first name, and later ones the second.
 */
export function silenceLimit(millis: number): Row {
  return {socketTimeout: millis, socketTimeoutMS: millis};
}

/** Runs a command of Loopwire's own on the primary. It throws for any error in the reply. */
export async function runOwn<T = Row>(
  db: Db,
  body: Row,
  options?: Row,
): Promise<T> {
  const reply = await db.command(
    {...body, [OWN]: true},
    {
      readPreference: 'primary',
      ...PLAIN_VALUES,
      ...silenceLimit(OWN_STATEMENT_MS),
      ...options,
    },
  );
  const error = errorIn(reply);
  if (error) throw error;
  return reply as T;
}

/** Undoes the settings by which an application may have changed the types in a reply. */
const PLAIN_VALUES = {raw: false, promoteValues: true, promoteLongs: true};

/** A write that fails has its error in a reply that otherwise tells of success. */
export function errorIn(reply: Row | undefined): Error | undefined {
  const first =
    (reply?.writeErrors as Row[] | undefined)?.[0] ??
    (reply?.writeConcernError as Row | undefined);
  return (
    first && Object.assign(new Error(String(first.errmsg)), {code: first.code})
  );
}

/** The documents in a reply to `find`, `aggregate` or `getMore`. */
export function batchIn(reply: Row | undefined): Row[] | undefined {
  const {firstBatch, nextBatch} = Object(reply?.cursor);
  const batch: unknown = firstBatch ?? nextBatch;
  return Array.isArray(batch) ? batch : undefined;
}

/** Whether a reply's cursor has more to give. */
export function hasMore(reply: Row | undefined): boolean {
  return String(Object(reply?.cursor).id) !== '0';
}

/** What `hello` says of a server. */
export interface Hello {
  setName?: string;
  msg?: string;
  electionId?: unknown;
  operationTime?: unknown;
  lastWrite?: {opTime: {ts: unknown}};
}

/** Says what a server lacks for transactions and change streams, if it lacks it. */
export function replicaSetProblem({setName, msg}: Hello): string | undefined {
  if (setName ?? msg === 'isdbgrid') return undefined;
  return 'its MongoDB server is not in a replica set: start mongod with --replSet, and run rs.initiate() once';
}

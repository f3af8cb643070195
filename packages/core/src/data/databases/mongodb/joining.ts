// Makes a collection's methods join the transaction of `@transactional`. The
// connector gives no session to `execute`, `replaceById` and `findOrCreate`, and an
// application may use a collection directly.
import {unexpectedMember} from '../../../libraries';
import {Row} from '../../juggler';
import {TransactionManager} from '../../listeners';
import {Db} from './driver';
import {isSession, SessionTransaction} from './session';

/** Where each method has its options. Those that a transaction does not allow are left out. */
const READS = {
  find: 1,
  findOne: 1,
  aggregate: 1,
  countDocuments: 1,
  distinct: 2,
};
const WRITES = {
  insertOne: 1,
  insertMany: 1,
  insert: 1,
  save: 1,
  bulkWrite: 1,
  updateOne: 2,
  updateMany: 2,
  update: 2,
  replaceOne: 2,
  deleteOne: 1,
  deleteMany: 1,
  remove: 1,
  removeOne: 1,
  removeMany: 1,
  findOneAndUpdate: 2,
  findOneAndReplace: 2,
  findOneAndDelete: 1,
  findAndModify: 3,
  findAndRemove: 2,
  initializeOrderedBulkOp: 0,
  initializeUnorderedBulkOp: 0,
};
/** These give their result at once, and not through a promise. */
const SYNCHRONOUS = /^(?:find|aggregate|initialize\w+)$/;

/** What a collection shares with all others of its client: the topology in driver 3, and later the client. */
function ownerOf(collection: object): object | undefined {
  const {client, s} = Object(collection);
  return client ?? s?.topology ?? s?.db?.s?.client;
}

const managers = new WeakMap<object, TransactionManager>();
const patched = new WeakSet<object>();

/** It patches the driver's prototype, because an application may have kept a collection from earlier. */
export function joinCollections(db: Db, manager: TransactionManager): void {
  const sample = db.collection('sample');
  const owner = ownerOf(sample);
  if (!owner) {
    throw unexpectedMember({
      library: 'mongodb',
      member: "a collection's client",
      consequence: '"outbox" and @transactional cannot start',
    });
  }
  managers.set(owner, manager);
  const prototype = Object.getPrototypeOf(sample);
  if (patched.has(prototype)) return;
  patched.add(prototype);
  for (const [name, position] of Object.entries({...READS, ...WRITES})) {
    const original: Function | undefined = prototype[name];
    if (!original) continue;
    prototype[name] = function (this: object, ...args: unknown[]): unknown {
      const own = managers.get(ownerOf(this) ?? this);
      const {session} = Object(args[position]);
      if (!own || (isSession(session) && session.inTransaction()))
        return original.apply(this, args);
      let transaction;
      try {
        transaction = own.transactionToJoin(name in READS ? 'read' : 'write');
      } catch (error) {
        const done = args.at(-1);
        if (typeof done === 'function') return process.nextTick(done, error);
        if (SYNCHRONOUS.test(name)) throw error;
        return Promise.reject(error);
      }
      return original.apply(
        this,
        transaction
          ? withSession(name, args, position, transaction as SessionTransaction)
          : args,
      );
    };
  }
}

function withSession(
  name: string,
  args: unknown[],
  position: number,
  {session}: SessionTransaction,
): unknown[] {
  const callback = typeof args.at(-1) === 'function' ? args.splice(-1) : [];
  while (args.length < position) args.push(name === 'aggregate' ? [] : {});

  args[position] = {
    ...(args[position] as Row),
    session,
  };
  return [...args, ...callback];
}

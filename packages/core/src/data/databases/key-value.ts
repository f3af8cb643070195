// A key-value record is reported as a schemaless record whose id is its key.
import {inThisContext} from '../async-context';
import {
  Callback,
  callBackAfter,
  Connector,
  Method,
  outcomeOf,
} from '../juggler';
import {ID_FIELD} from '../keys';
import {DataListener, WriteAction} from '../listeners';
import {After, observing} from '../observing';
import {wordSet} from '../sql/tokens';
import {namedTablesOf} from '../stored-model';
import {Database, DriverHooks} from './database';

// The commands of Redis that only read, by which of their arguments are keys.
const READS_FIRST_KEY = wordSet(`get getrange strlen getbit bitcount type
  hget hmget hgetall hkeys hvals hlen hexists hstrlen hscan lrange lindex llen
  smembers sismember smismember scard sscan zrange zrevrange zrangebyscore
  zrevrangebyscore zscore zmscore zrank zrevrank zcard zcount zscan xrange xrevrange xlen`);
const READS_EACH_KEY = wordSet('mget exists sinter sunion sdiff');
const READS_NO_KEY = wordSet('ping echo time');
/** These only read too, but their results change as time passes or any key expires. */
const READS_VOLATILE = wordSet('ttl pttl keys scan dbsize randomkey info');

/** Marks the callback of a command that is sent for one of the connector's methods, or for us. */
const INNER_COMMAND = Symbol('loopwire.data.innerCommand');
/** Stands for the expiry of a key that does not exist. */
const MISSING = -1;
/** Stands for an expiry that could not be found out. Like `MISSING`, it is a time in the past. */
const UNKNOWN = 0;

/** Any connector for LoopBack's key-value repositories. */
export class KeyValue extends Database {
  declare readonly connector: Connector & Record<string, Method | undefined>;
  readonly isSchemaless = true;
  private readonly isRedis = this.kind === 'kv-redis';
  private readonly tableOf = namedTablesOf(this);
  /** The connector's own `ttl`, whose calls no listener hears of. */
  private ttl?: Method;

  hookDriver({currentListener}: DriverHooks): void {
    const {connector} = this;
    const {ttl, iterateKeys} = connector;
    // Redis's connector carries out its methods with `this.execute`, some ticks later.
    // So give them a `this` whose commands are not taken for the application's.
    const inner = this.isRedis
      ? Object.create(connector, {execute: {value: this.executeInner}})
      : connector;
    this.ttl = ttl?.bind(inner);
    const wrap = (
      name: string,
      before: (listener: DataListener, ...args: never[]) => After | undefined,
    ): void => {
      const original = connector[name]?.bind(
        name === 'execute' ? connector : inner,
      );
      if (!original) return;
      connector[name] = observing(original, (...args) => {
        const listener =
          !(INNER_COMMAND in Object(args.at(-1))) && currentListener();
        return listener ? before(listener, ...(args as never[])) : undefined;
      });
    };
    wrap('get', this.readKey);
    wrap(
      'ttl',
      listener =>
        void listener.readsVolatile('how long a key has left to live'),
    );
    for (const name of ['set', 'expire', 'delete']) {
      wrap(name, (listener, model: string, key: string) =>
        this.write(listener, model, {
          type: 'update',
          where: {[ID_FIELD]: key},
          values: {},
        }),
      );
    }
    wrap('deleteAll', (listener, model: string) =>
      this.write(listener, model, {type: 'unknown'}),
    );
    wrap('execute', this.runCommand);
    if (!iterateKeys) return;
    connector.iterateKeys = (...args) =>
      this.followKeys(
        currentListener(),
        args[0] as string,
        iterateKeys.apply(inner, args),
      );
  }

  private readonly executeInner = (...args: unknown[]): unknown => {
    const done = args.pop() as Callback;
    const marked: Callback = (...outcome) => done(...outcome);
    return this.connector.execute!(
      ...args,
      Object.assign(marked, {[INNER_COMMAND]: true}),
    );
  };

  private readonly readKey = (
    listener: DataListener,
    model: string,
    key: string,
  ): After | undefined => {
    const after = listener.query(this.tableOf(model), {
      where: {[ID_FIELD]: key},
    });
    if (!after) return undefined;
    if (!this.ttl)
      listener.readsVolatile(
        'a key whose connector cannot tell when it expires',
      );
    const asking = this.expiryOf(model, key);
    return async (_error, value) => {
      const expiry = await asking;
      // A key that has appeared between the two questions has an unknown expiry.
      if (expiry !== MISSING || value != null) listener.expires(expiry);
      await after();
    };
  };

  private write(
    listener: DataListener,
    model: string,
    action: WriteAction,
  ): After {
    return error =>
      listener.write(this.tableOf(model), action, {
        error,
        seemsUnchanged: false,
      });
  }

  private readonly runCommand = (
    listener: DataListener,
    name: unknown,
    args: unknown,
  ): After | undefined => {
    const command = this.isRedis ? String(name).toLowerCase() : '';
    if (READS_NO_KEY.has(command)) return undefined;
    if (READS_VOLATILE.has(command))
      return void listener.readsVolatile(`the result of ${name}`);
    const isRead = READS_FIRST_KEY.has(command) || READS_EACH_KEY.has(command);
    if (!isRead)
      return listener.command({
        type: 'write',
        description: `the command ${name}`,
      });
    const after = listener.command({type: 'read'});
    if (!after) return undefined;
    const keys = [args]
      .flat()
      .slice(0, READS_EACH_KEY.has(command) ? Infinity : 1);
    const asking = Promise.all(keys.map(key => this.expiryOfRedisKey(key)));
    return async error => {
      for (const expiry of await asking)
        if (expiry !== MISSING) listener.expires(expiry);
      await after(error);
    };
  };

  /** A list of keys changes with any write, and when one of its keys expires. */
  private followKeys(
    listener: DataListener | undefined,
    model: string,
    keys: unknown,
  ): unknown {
    const after = listener?.query(this.tableOf(model));
    if (!after) return keys;
    void after();
    // The next key may be asked for in a callback that has lost the async context.
    const expires = inThisContext((at: number) => listener!.expires(at));
    const next = (done: Callback): void =>
      (keys as {next(done: Callback): void}).next((...outcome) => {
        const key = outcome[1] as string | undefined;
        const wait =
          key === undefined
            ? undefined
            : this.expiryOf(model, key).then(expires);
        callBackAfter(wait, done, outcome);
      });
    return {next};
  }

  /** Asks until when a key lives, which may be `Infinity`. */
  private async expiryOf(model: string, key: string): Promise<number> {
    const askedAt = Date.now();
    const {error, results} = await outcomeOf(done =>
      this.ttl!(model, key, {}, done),
    );
    if (error) return Object(error).statusCode === 404 ? MISSING : UNKNOWN;
    return askedAt + Number(results[0] ?? Infinity);
  }

  private async expiryOfRedisKey(key: unknown): Promise<number> {
    const askedAt = Date.now();
    const {error, results} = await outcomeOf(done =>
      this.executeInner('pttl', [key], done),
    );
    if (error) return UNKNOWN;
    // PTTL gives -2 for a missing key, and -1 for one that does not expire.
    const millis = Number(results[0]);
    return millis === -2
      ? MISSING
      : millis === -1
        ? Infinity
        : askedAt + millis;
  }
}

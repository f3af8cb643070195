import {inThisContext} from './async-context';
import {dataMethodsOf, MethodShape, parseCall} from './methods';
import {hasEnded} from './transactions';
import {
  Callback,
  Connector,
  ConnectorCall,
  ConnectorInterceptor,
  Proceed,
  Transaction,
} from './types';

type Method = (this: Connector, ...args: unknown[]) => unknown;

/** Outermost first: the cache is fresh before a change is published. */
const LAYERS = ['transaction', 'feed', 'cache'] as const;
const TAP = Symbol.for('loopwire.connectorTap');
const SEEN = Symbol('loopwire.seen');

/**
 * Sees one connector's reads, writes, commands and commits. Every way of using a
 * repository ends here, after scopes and hooks have had their say; operation
 * hooks can be skipped. Each callback runs in its caller's async context.
 */
export class ConnectorTap {
  private readonly layers = new Map<string, ConnectorInterceptor>();
  private chain: ConnectorInterceptor[] = [];
  /** The latest on each connection, which is all that a commit is told. */
  private readonly transactions = new WeakMap<object, Transaction>();
  /** The call whose connector code is running. What that calls is part of it. */
  private inside?: ConnectorCall;

  private constructor(private readonly connector: Connector) {
    const methods = connector as Record<string, Method>;
    const shapes = dataMethodsOf(connector);
    for (const [name, shape] of shapes) {
      methods[name] = this.wrap(name, shape, methods[name]);
    }
    // In a transaction, the memory connector is a twin over the same data,
    // which makes its writes at the commit.
    const {transaction} = methods;
    if (connector.name !== 'memory' || !transaction) return;
    methods.transaction = (...args) => {
      const twin = transaction.apply(connector, args) as typeof methods;
      for (const [name] of shapes) twin[name] = methods[name];
      return twin;
    };
  }

  /** A connector has one tap, even where applications share a datasource. */
  static on(connector: Connector & {[TAP]?: ConnectorTap}): ConnectorTap {
    return (connector[TAP] ??= new ConnectorTap(connector));
  }

  use(layer: (typeof LAYERS)[number], interceptor: ConnectorInterceptor): void {
    this.layers.set(layer, interceptor);
    this.chain = LAYERS.flatMap(name => this.layers.get(name) ?? []);
  }

  /** Makes sure that this transaction's end is seen, whatever runs in it. */
  remember(transaction: Transaction): void {
    this.transactions.set(transaction.connection!, transaction);
  }

  /** Shows the layers the end of a transaction that the connector knows nothing of. */
  end(
    kind: 'commit' | 'rollback',
    {connection}: Transaction,
    invoke: Proceed,
    done: Callback,
  ): void {
    const call = {
      kind,
      method: kind,
      model: '',
      args: [connection],
      options: {},
    };
    this.dispatch(call, done, invoke);
  }

  private wrap(name: string, shape: MethodShape, original: Method): Method {
    const handle = (self: Connector, given: unknown[]): unknown => {
      const parsed = parseCall(this.connector, name, shape, given);
      // A command that has waited for the connection calls itself again.
      if (!parsed || SEEN in parsed.done) return original.apply(self, given);
      let result: unknown;
      this.dispatch(parsed.call, parsed.done, (call, done) => {
        result = original.apply(self, parsed.argumentsOf(call, done));
      });
      return result;
    };
    function wrapper(this: Connector, ...given: unknown[]): unknown {
      return handle(this, given);
    }
    // The juggler tells from the length whether a method takes options.
    return Object.defineProperty(wrapper, 'length', {value: original.length});
  }

  private dispatch(
    first: ConnectorCall,
    done: Callback,
    invoke: Proceed,
  ): void {
    const {inside, chain} = this;
    if (inside && isPartOf(inside, first)) {
      // A read goes on to its includes and their hooks, which are not part of it.
      const owner = inside.kind === 'read' ? undefined : inside;
      return invoke(first, this.resume(owner, done));
    }
    const from =
      (index: number): Proceed =>
      (call, callback) => {
        call.transaction = this.transactionOf(call);
        if (index < chain.length) chain[index](call, from(index + 1), callback);
        else
          this.within(call, () =>
            invoke(call, this.resume(undefined, callback)),
          );
      };
    from(0)(first, done);
  }

  /** Connectors ignore another datasource's transaction, and so does this. */
  private transactionOf(call: ConnectorCall): Transaction | undefined {
    const ends = call.kind === 'commit' || call.kind === 'rollback';
    const transaction = ends
      ? this.transactions.get(call.args[0] as object)
      : call.options.transaction;
    if (transaction?.connector !== this.connector || hasEnded(transaction)) {
      return undefined;
    }
    this.remember(transaction);
    return transaction;
  }

  private within(call: ConnectorCall | undefined, work: () => void): void {
    const {inside} = this;
    this.inside = call;
    try {
      work();
    } finally {
      this.inside = inside;
    }
  }

  private resume(owner: ConnectorCall | undefined, done: Callback): Callback {
    const resumed: Callback & {[SEEN]?: true} = inThisContext((...outcome) =>
      this.within(owner, () => done(...outcome)),
    );
    resumed[SEEN] = true;
    return resumed;
  }
}

function isPartOf(outer: ConnectorCall, {kind, model}: ConnectorCall): boolean {
  if (kind === 'command') return true;
  return kind === 'write' && outer.kind === 'write' && model === outer.model;
}

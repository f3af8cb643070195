// What Loopwire changes on the Express application inside a REST server.
import {IncomingMessage, Server, ServerResponse} from 'node:http';
import {warnOfUnexpectedMember} from '../libraries';
import {hasPlainEnd, wrapBeneath} from './response-end';
import {wrapMethod} from './wrap-method';

interface ExpressApp {
  /** The prototype that Express gives to each request. */
  request: IncomingMessage;
  response: ServerResponse;
  handle(request: unknown, response: ServerResponse, next?: unknown): void;
}

type Classes = [request: Function, response: Function];

const NODE_CLASSES: Classes = [IncomingMessage, ServerResponse];
/** The events of a server that hand a request to a listener. */
const REQUEST_EVENTS = [
  ...['request', 'upgrade', 'connect'],
  ...['checkContinue', 'checkExpectation', 'dropRequest'],
];

const classesOf = new WeakMap<ExpressApp, Classes>();
const acceptingListeners = new WeakSet<object>();
let classOptionKeys: symbol[] | undefined;

/**
 * Lets `filterBody` see what the application's middleware makes of a body, until
 * the function that it gives is called.
 */
export function hookBeneathMiddleware(app: object): () => void {
  if (!isExpress(app)) return () => {};
  const undoPrototype = wrapBeneath(app.response);
  const undoHandle = wrapMethod(app, 'handle', handle => {
    return (request, response, next) => {
      // Where the application is mounted in another, middleware ahead of it may
      // have wrapped `end`, and then never calls the prototype's.
      if (Object.hasOwn(response, 'end')) wrapBeneath(response);
      handle.call(app, request, response, next);
    };
  });
  return () => (undoPrototype(), undoHandle());
}

/**
 * Makes a server create its requests and responses with Express's prototypes.
 *
 * Otherwise Express changes the prototype of each. V8 then makes a new hidden class
 * for each property that is added, as our hooks do, and that slows Node's own HTTP
 * code for every request, the edge's too.
 */
export function useExpressClasses(server: Server, app: object): void {
  if (!isExpress(app)) return;
  // An edge hit runs none of the application's code, and so must not inherit its
  // overrides of Express's response.
  const {writeHead} = ServerResponse.prototype;
  if (!hasPlainEnd(app.response) || app.response.writeHead !== writeHead)
    return;
  acceptingListeners.add(app);
  const keys = (classOptionKeys ??= findClassOptionKeys());
  const hasNodeClasses = NODE_CLASSES.every(
    (type, index) => keys[index] && Reflect.get(server, keys[index]) === type,
  );
  if (!hasNodeClasses || hasOtherListeners(server)) return;
  const use = (classes: Classes): void =>
    keys.forEach((key, index) => Reflect.set(server, key, classes[index]));
  use(classesOf.get(app) ?? createClasses(app));
  // Any other listener, such as a WebSocket server, expects Node's own objects.
  server.on('newListener', (event: string, listener: object) => {
    if (REQUEST_EVENTS.includes(event) && !acceptingListeners.has(listener)) {
      use(NODE_CLASSES);
    }
  });
}

/** Marks a server's listener as one that works with either kind of request. */
export function acceptsExpressClasses<T extends object>(listener: T): T {
  acceptingListeners.add(listener);
  return listener;
}

function isExpress(app: Partial<ExpressApp>): app is ExpressApp {
  const isAsExpected =
    app.request instanceof IncomingMessage &&
    app.response instanceof ServerResponse &&
    typeof app.handle === 'function';
  if (!isAsExpected) {
    warnOfUnexpectedMember({
      library: 'express',
      member: 'app.request, app.response or app.handle',
      consequence:
        'requests are slower, and middleware that wraps res.end prevents edge hits and 304s',
    });
  }
  return isAsExpected;
}

/**
 * A server takes its two classes as options, which LoopBack does not pass on. Node
 * keeps them under private symbols, so look where a sample server puts its own.
 */
function findClassOptionKeys(): symbol[] {
  const sample = new Server();
  const symbols = Object.getOwnPropertySymbols(sample);
  const keys = NODE_CLASSES.flatMap(type =>
    symbols.filter(key => Reflect.get(sample, key) === type),
  );
  if (keys.length === 2) return keys;
  warnOfUnexpectedMember({
    library: 'node',
    member: "the Server's IncomingMessage or ServerResponse option",
    consequence: 'requests are slower',
  });
  return [];
}

function hasOtherListeners(server: Server): boolean {
  const others = REQUEST_EVENTS.flatMap(event =>
    server.listeners(event),
  ).filter(listener => !acceptingListeners.has(listener));
  // With `gracePeriodForClose`, the `stoppable` package adds a `stop` method, and
  // one listener that only counts requests.
  return others.length > ('stop' in server ? 1 : 0);
}

function createClasses(app: ExpressApp): Classes {
  class Request extends IncomingMessage {}
  class Response extends ServerResponse {}
  app.request = inheriting(Request.prototype, app.request);
  app.response = inheriting(Response.prototype, app.response);
  classesOf.set(app, [Request, Response]);
  return [Request, Response];
}

function inheriting<T extends object>(prototype: T, parent: T): T {
  // Instances then still name Node's class as their constructor.
  Reflect.deleteProperty(prototype, 'constructor');
  return Object.setPrototypeOf(prototype, parent);
}

// Express changes the prototype of each request and response. From then on V8
// makes a new hidden class for each property that is added, as our hooks do, and
// Node's own HTTP code is slow for every request, the edge's too. A server that
// makes them with Express's prototypes leaves nothing to change.
import {Application, CoreTags, transformValueOrPromise} from '@loopback/core';
import {IncomingMessage, Server, ServerResponse} from 'node:http';
import {hasPlainEnd} from '../http/response-end';

interface Express {
  request: IncomingMessage;
  response: ServerResponse;
}

interface RestServer {
  requestHandler?: Express;
  httpServer?: {server: Server};
}

type Classes = [request: Function, response: Function];

const NODE_CLASSES: Classes = [IncomingMessage, ServerResponse];
/** The events that hand a request to a listener. */
const EVENTS = [
  ...['request', 'upgrade', 'connect'],
  ...['checkContinue', 'checkExpectation', 'dropRequest'],
];

const applications = new WeakSet<Application>();
const classesOf = new WeakMap<Express, Classes>();
const ownListeners = new WeakSet<object>();

/** Has an application's HTTP servers make requests as Express wants them. */
export function useExpressClasses(app: Application): void {
  if (applications.has(app)) return;
  applications.add(app);
  app.on('started', () => {
    for (const binding of app.findByTag<RestServer>(CoreTags.SERVER)) {
      void transformValueOrPromise(binding.getValue(app), adopt);
    }
  });
}

/** Marks a listener that takes a request with either prototype. */
export function acceptsExpressClasses<T extends object>(listener: T): T {
  ownListeners.add(listener);
  return listener;
}

function adopt({requestHandler: express, httpServer}: RestServer): void {
  const server = httpServer?.server;
  if (!server || !express?.response || !sendsAsNodeDoes(express)) return;
  ownListeners.add(express);
  // LoopBack does not pass on the two options, which Node keeps under symbols.
  const options = NODE_CLASSES.map(type =>
    Object.getOwnPropertySymbols(server).find(
      symbol => Reflect.get(server, symbol) === type,
    ),
  );
  if (options.includes(undefined) || hasOtherListeners(server)) return;
  const use = (classes: Classes): void =>
    options.forEach((key, index) => Reflect.set(server, key!, classes[index]));
  use(classesOf.get(express) ?? createClasses(express));
  // A WebSocket server, for one, is owed Node's own objects.
  server.on('newListener', (event: string, listener: object) => {
    if (EVENTS.includes(event) && !ownListeners.has(listener)) {
      use(NODE_CLASSES);
    }
  });
}

function sendsAsNodeDoes({response}: Express): boolean {
  const {writeHead} = ServerResponse.prototype;
  return hasPlainEnd(response) && response.writeHead === writeHead;
}

function hasOtherListeners(server: Server): boolean {
  const others = EVENTS.flatMap(event => server.listeners(event)).filter(
    listener => !ownListeners.has(listener),
  );
  // With `gracePeriodForClose`, `stoppable` has one that only counts.
  return others.length > Number('_pendingSockets' in server);
}

function createClasses(express: Express): Classes {
  class Request extends IncomingMessage {}
  class Response extends ServerResponse {}
  express.request = inheriting(Request.prototype, express.request);
  express.response = inheriting(Response.prototype, express.response);
  classesOf.set(express, [Request, Response]);
  return [Request, Response];
}

function inheriting<T extends object>(prototype: T, parent: T): T {
  Reflect.deleteProperty(prototype, 'constructor');
  return Object.setPrototypeOf(prototype, parent);
}

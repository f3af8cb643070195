import {inject} from '@loopback/core';
import {
  ExpressRequestHandler,
  get,
  operation,
  Response,
  RestApplication,
  RestBindings,
} from '@loopback/rest';
import {expect} from '@loopback/testlab';
import {waitFor} from '@loopwire/test-support';
import express from 'express';
import session from 'express-session';
import {once} from 'node:events';
import {Agent, OutgoingHttpHeaders, ServerResponse} from 'node:http';
import {AddressInfo} from 'node:net';
import {brotliDecompressSync, gunzipSync} from 'node:zlib';
import {cache, edgeHandler} from '../..';
import {buildApp, HIT, useApps} from '../fixtures/app';
import {rawRequest} from '../fixtures/raw-request';

const onHeaders = require('on-headers');
const RESULT = {card: '4111', padding: 'x'.repeat(3000)};
const BODY = JSON.stringify(RESULT);
const MASKED = BODY.replace('4111', '****');

type Middleware = ExpressRequestHandler;
type Ending = (
  response: ServerResponse,
  body: string,
  end: (body?: string) => void,
) => unknown;

/** Gives middleware that replaces `end`. */
function ending(replacement: Ending): Middleware {
  return (_request, response, next) => {
    const end = response.end.bind(response);
    response.end = ((body = '') =>
      replacement(response, String(body), end)) as never;
    next();
  };
}

const mask = (body: string) => body.replace('4111', '****');
const MIDDLEWARE: Record<string, Middleware> = {
  'compression 1.7': require('compression-1.7')(),
  'compression 1.8': require('compression')(),
  session: session({secret: 's', resave: true, saveUninitialized: true}),
  logger(_request, response, next) {
    onHeaders(response, () => response.setHeader('x-frame-options', 'DENY'));
    next();
  },
  mask: ending((_, body, end) => end(mask(body))),
  'mask after the head': ending((response, body, end) => {
    response.writeHead(response.statusCode);
    response.write(mask(body));
    setImmediate(end);
  }),
  'mask with a callback': ending((response, body, end) =>
    response.write(mask(body), () => end()),
  ),
};

describe('a cached route beneath middleware that wraps its response', () => {
  const givenApp = useApps();
  let agent: Agent;
  let chained: number;

  class Routes {
    @cache(60, {scope: 'shared'})
    @get('/plain')
    plain() {
      return RESULT;
    }

    @cache(60, {edge: {reauthorizeAfter: 60}, scope: 'shared'})
    @get('/edge')
    edge() {
      return RESULT;
    }
  }

  function using(handlers: Middleware[]) {
    const count: Middleware = (_request, _response, next) => (
      chained++,
      next()
    );
    const setUp = (app: RestApplication) =>
      app.expressMiddleware('all', [count, ...handlers]);
    return {setUp};
  }

  async function ask(url: string, extra: OutgoingHttpHeaders = {}) {
    const sent = {'accept-encoding': 'gzip', ...extra};
    const {status, headers, body} = await rawRequest(url, {
      agent,
      headers: sent,
    });
    const coding = headers['content-encoding'];
    const decode = coding === 'br' ? brotliDecompressSync : gunzipSync;
    return {
      status,
      headers,
      coding,
      text: String(coding ? decode(body) : body),
    };
  }

  /** Asks for a miss, a hit, a 304 and a hit in another coding. */
  async function expectAnswers(url: string, text: string) {
    const miss = await ask(url);
    const {etag} = miss.headers;
    expect(miss).to.containDeep({status: 200, text});
    expect(await ask(url)).to.containDeep({
      text,
      headers: {etag, 'cache-status': HIT},
    });
    expect(await ask(url, {'if-none-match': etag})).to.containEql({
      status: 304,
      coding: undefined,
      text: '',
    });
    expect(await ask(url, {'accept-encoding': 'br'})).to.containDeep({
      text,
      headers: {etag},
    });
    return miss;
  }

  beforeEach(() => {
    chained = 0;
    agent = new Agent({keepAlive: true});
  });
  afterEach(() => agent.destroy());

  const STACKS = ['compression 1.7', 'compression 1.8'].flatMap(compression => [
    [compression],
    [compression, 'session'],
    ['session', compression],
    [compression, 'logger'],
    ['logger', compression],
    [compression, 'mask'],
    ['logger', compression, 'session', 'mask'],
    [compression, 'mask after the head'],
  ]);
  for (const names of [
    ...STACKS,
    ['session'],
    ['mask after the head'],
    ['mask with a callback'],
  ]) {
    it(`has hits, 304s and edge hits with ${names.join(', ')}`, async () => {
      const handlers = names.map(name => MIDDLEWARE[name]);
      const {url, skips} = await givenApp(Routes, using(handlers));
      const text = names.join().includes('mask') ? MASKED : BODY;
      const {coding} = await expectAnswers(`${url}/plain`, text);
      expect(coding === 'gzip').to.equal(names.join().includes('compression'));
      chained = 0;
      await expectAnswers(`${url}/edge`, text);
      // A body that is rewritten beside a session may hold its id, so it is seen twice.
      const mayHoldId = names.includes('session') && text === MASKED;
      expect([chained, skips]).to.eql([mayHoldId ? 2 : 1, []]);
    });
  }

  it('gives no 304 for content that is rewritten ahead of compression', async () => {
    let digits = '1234';
    const rewrite = ending((_, body, end) => end(body.replace('4111', digits)));
    const handlers = [MIDDLEWARE['compression 1.8'], rewrite];
    const {url} = await givenApp(Routes, using(handlers));
    const {etag} = (await ask(`${url}/plain`)).headers;
    digits = '5678';
    const {status, text} = await ask(`${url}/plain`, {'if-none-match': etag});
    expect([status, JSON.parse(text).card]).to.eql([200, digits]);
  });

  for (const name of ['compression 1.7', 'compression 1.8']) {
    for (const hasEdge of [false, true]) {
      it(`works mounted behind ${name}, with an edge: ${hasEdge}`, async () => {
        const rest = {listenOnStart: false};
        const app = buildApp(Routes, {rest, ...using([MIDDLEWARE.session])});
        await app.start();
        const server = express()
          .use(
            MIDDLEWARE[name],
            hasEdge ? edgeHandler(app) : app.requestHandler,
          )
          .listen(0, '127.0.0.1');
        try {
          await once(server, 'listening');
          const {port} = server.address() as AddressInfo;
          const path = hasEdge ? 'edge' : 'plain';
          await expectAnswers(`http://127.0.0.1:${port}/${path}`, BODY);
          expect(chained).to.equal(hasEdge ? 1 : 4);
        } finally {
          agent.destroy();
          await once(server.close(), 'close');
          await app.stop();
        }
      });
    }
  }

  const HIDING: [string, Ending][] = [
    [
      'flushes the headers',
      (response, body, end) => {
        response.write(body.slice(0, 5));
        response.flushHeaders();
        end(body.slice(5));
      },
    ],
    [
      "calls Node's own end",
      (response, body) => {
        response.write(body.slice(0, 5));
        Reflect.apply(ServerResponse.prototype.end, response, [body.slice(5)]);
      },
    ],
    [
      'writes far more than it was given',
      (response, body, end) => {
        response.write(body + ' '.repeat(2 << 20));
        end();
      },
    ],
  ];
  for (const [how, replacement] of HIDING) {
    it(`answers in full, and says why the edge cannot, when it ${how}`, async () => {
      const {url, skips} = await givenApp(Routes, using([ending(replacement)]));
      for (let round = 0; round < 2; round++) {
        expect((await ask(`${url}/edge`)).text.trim()).to.equal(BODY);
      }
      await waitFor(() => expect(skips[0]).to.match(/edge cannot.*middleware/));
    });
  }

  it('treats a miss that the method sends itself like its hits', async () => {
    class Sending {
      @cache(60, {edge: true})
      @get('/')
      send(@inject(RestBindings.Http.RESPONSE) response: Response) {
        return response.json(RESULT);
      }
    }
    const {url, skips} = await givenApp(Sending, using([]));
    const [miss, hit] = [await ask(url), await ask(url)];
    expect(hit.headers['cache-control']).to.match(/no-cache/);
    expect(miss.headers['cache-control']).to.equal(
      hit.headers['cache-control'],
    );
    expect([hit.text, chained, skips]).to.eql([BODY, 1, []]);
  });

  it('says that the edge leaves a HEAD operation to the chain', async () => {
    class Heads {
      @cache(60, {edge: true})
      @operation('head', '/')
      head() {
        return RESULT;
      }
    }
    const {url, skips} = await givenApp(Heads);
    await rawRequest(url, {agent, method: 'HEAD'});
    await waitFor(() => expect(skips[0]).to.match(/not a GET operation/));
  });

  it('changes Express only while a cached route needs it', async () => {
    const isHooked = ({requestHandler}: RestApplication) =>
      Reflect.get(requestHandler, 'response').end !==
      ServerResponse.prototype.end;
    expect(isHooked((await givenApp(class Empty {})).app)).to.be.false();
    const {app} = await givenApp(Routes);
    expect(isHooked(app)).to.be.true();
    await app.stop();
    expect(isHooked(app)).to.be.false();
  });
});

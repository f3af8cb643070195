import {BindingScope, inject, injectable} from '@loopback/core';
import {
  get,
  param,
  post,
  Request,
  requestBody,
  Response,
  RestBindings,
} from '@loopback/rest';
import {verifyWebhook} from '@loopwire/callback';
import {LRUCache} from 'lru-cache';
import {WEBHOOK_SECRET} from '../settings';

interface Received {
  id: string;
  attempts: number;
  payload: unknown;
}

/** Plays a client's server, which receives the webhooks. */
@injectable({scope: BindingScope.SINGLETON})
export class ReceiverController {
  private readonly received = new LRUCache<string, Received>({max: 100});

  constructor(@inject(WEBHOOK_SECRET) private readonly secret: string) {}

  @post('/receiver')
  receive(
    // The signature covers the bytes, so they must not be parsed first.
    @requestBody({content: {'application/json': {'x-parser': 'raw'}}})
    body: Buffer,
    @inject(RestBindings.Http.REQUEST) request: Request,
    @inject(RestBindings.Http.RESPONSE) response: Response,
    @param.query.integer('failures', {
      description: 'How many attempts get a 503',
    })
    failures = 0,
  ): void {
    const payload = verifyWebhook(body, request.headers, this.secret);
    const id = String(request.headers['webhook-id']);
    const attempts = (this.received.get(id)?.attempts ?? 0) + 1;
    this.received.set(id, {id, attempts, payload});
    if (attempts <= failures) response.status(503).end();
  }

  @get('/receiver')
  describe(@inject(RestBindings.URL) url: string): {
    url: string;
    received: Received[];
  } {
    return {url: `${url}/receiver`, received: [...this.received.values()]};
  }
}

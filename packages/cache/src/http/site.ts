import {RestServer, SecuritySchemeObject} from '@loopback/rest';
import {Edge} from '../edge/edge';
import type {Runtime} from '../runtime';

const CREDENTIALS = ['authorization', 'cookie', 'x-api-key'];

export interface SiteFacts {
  /** The server's binding key, which is the same on every instance. */
  name: string;
  /** The request headers that say who is calling. */
  credentials: string[];
}

/** What the cache keeps for one REST server. */
export class Site {
  /** Set once `learn()` has resolved. */
  facts?: SiteFacts;
  /** Set once something stands ahead of the server to answer from it. */
  edge?: Edge;
  private learning?: Promise<SiteFacts>;

  constructor(
    readonly runtime: Runtime,
    readonly server: RestServer,
  ) {}

  /** Waits for the first request, by when the API specification is whole. */
  learn(): Promise<SiteFacts> {
    return (this.learning ??= this.readFacts().then(
      facts => (this.facts = facts),
      error => {
        this.learning = undefined;
        throw error;
      },
    ));
  }

  private async readFacts(): Promise<SiteFacts> {
    const servers = [...(await this.runtime.servers())];
    const {components} = await this.server.getApiSpec();
    const schemes = Object.values(components?.securitySchemes ?? {});
    const declared = (schemes as SecuritySchemeObject[])
      .filter(scheme => scheme.type === 'apiKey' && scheme.in === 'header')
      .map(scheme => String(scheme.name).toLowerCase());
    return {
      name: servers.find(([, server]) => server === this.server)?.[0] ?? '',
      credentials: [...new Set([...CREDENTIALS, ...declared])],
    };
  }
}

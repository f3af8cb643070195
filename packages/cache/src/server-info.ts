import {Binding, Context, extensionFilter} from '@loopback/core';
import {
  FindRouteMiddlewareProvider,
  InvokeMethodMiddlewareProvider,
  MiddlewareSequence,
  ParseParamsMiddlewareProvider,
  RestBindings,
  RestServer,
  RestTags,
  SecuritySchemeObject,
  SendResponseMiddlewareProvider,
} from '@loopback/rest';
import {hookBeneathMiddleware} from '@loopwire/core/http';
import {hasGlobalInterceptor} from './metadata/guards';

export const CREDENTIALS = ['authorization', 'cookie', 'x-api-key'];
/** The cache's `send` has this tag; the application's own does not. */
export const SEND_TAG = 'loopwire.cache.send';

const STOCK_PROVIDERS = [
  SendResponseMiddlewareProvider.name,
  FindRouteMiddlewareProvider.name,
  ParseParamsMiddlewareProvider.name,
  InvokeMethodMiddlewareProvider.name,
  'AuthenticationMiddlewareProvider',
];

/** What the cache has found out about one REST server. */
export class ServerInfo {
  /** The server's binding key, which is the same on every instance. */
  name = '';
  /** The request headers that say who is calling. */
  credentials = CREDENTIALS;
  private reading?: Promise<void>;
  private isReady = false;
  private isStock?: boolean;
  private unhook?: () => void;

  constructor(
    readonly server: RestServer,
    private readonly findName: () => Promise<string>,
  ) {
    const forget = (): undefined => (this.isStock = undefined);
    for (let each: Context | undefined = server; each; each = each.parent) {
      each.on('bind', forget).on('unbind', forget);
    }
  }

  /**
   * Reads `name` and `credentials` at the first request, by when the OpenAPI document
   * is complete. Later calls give `undefined`, so that a hit awaits nothing.
   */
  ready(): Promise<void> | undefined {
    if (this.isReady) return undefined;
    return (this.reading ??= this.read().finally(
      () => (this.reading = undefined),
    ));
  }

  /** Lets the cache see bodies as they leave, beneath Express middleware. */
  hookResponses(): void {
    this.unhook ??= hookBeneathMiddleware(this.server.requestHandler);
  }

  unhookResponses(): void {
    this.unhook?.();
    this.unhook = undefined;
    // The next cached request, if one comes, hooks them again.
    this.isReady = false;
  }

  /** Whether only LoopBack's own code runs between a method and its response. */
  get hasStockChain(): boolean {
    const {server} = this;
    const {SEQUENCE, SequenceActions} = RestBindings;
    return (this.isStock ??=
      isStockSequence(server.getBinding(SEQUENCE).valueConstructor) &&
      !server.isBound(`${SEQUENCE}:$config`) &&
      SEND_TAG in server.getBinding(SequenceActions.SEND).tagMap &&
      !hasGlobalInterceptor(server) &&
      server
        .find(extensionFilter(RestTags.REST_MIDDLEWARE_CHAIN))
        .every(isStockMiddleware));
  }

  private async read(): Promise<void> {
    const {components} = await this.server.getApiSpec();
    const schemes = Object.values(components?.securitySchemes ?? {});
    const declared = (schemes as SecuritySchemeObject[])
      .filter(scheme => scheme.type === 'apiKey' && scheme.in === 'header')
      .map(scheme => String(scheme.name).toLowerCase());
    this.name = await this.findName();
    this.credentials = [...new Set([...CREDENTIALS, ...declared])];
    this.hookResponses();
    this.isReady = true;
  }
}

// These go by name, because the application may have its own copy of LoopBack.
function isStockSequence(type?: Function): boolean {
  return (
    type?.name === MiddlewareSequence.name &&
    // An application's subclass may have the same name.
    Object.getPrototypeOf(type) === Function.prototype &&
    Object.hasOwn(type, 'defaultOptions')
  );
}

function isStockMiddleware({
  key,
  providerConstructor,
}: Readonly<Binding>): boolean {
  return (
    /^middleware\.(?:cors$|apiSpec\.)/.test(key) ||
    STOCK_PROVIDERS.includes(providerConstructor?.name ?? '')
  );
}

import {
  AuthenticationComponent,
  registerAuthenticationStrategy,
} from '@loopback/authentication';
import {AuthorizationComponent} from '@loopback/authorization';
import {BootMixin} from '@loopback/boot';
import {ApplicationConfig} from '@loopback/core';
import {RepositoryMixin} from '@loopback/repository';
import {RestApplication} from '@loopback/rest';
import {RestExplorerComponent} from '@loopback/rest-explorer';
import {CacheBindings, CacheComponent} from '@loopwire/cache';
import {CallbackBindings, CallbackComponent} from '@loopwire/callback';
import {ModelsBindings, ModelsComponent} from '@loopwire/models';
import {PubSubBindings, PubSubComponent} from '@loopwire/pubsub';
import {randomBytes} from 'node:crypto';
import {join} from 'node:path';
import {TokenStrategy} from './auth/token.strategy';
import {AsyncApiViewerComponent} from './components/asyncapi-viewer.component';
import {requestId} from './middleware/request-id.middleware';
import {MySequence} from './sequence';
import {Inbox} from './services/inbox';
import {DATABASE_URL, Settings, TOKEN_SECRET, WEBHOOK_SECRET} from './settings';

export class DevicesApplication extends BootMixin(
  RepositoryMixin(RestApplication),
) {
  constructor(options: ApplicationConfig & Settings = {}) {
    super(options);
    const secret =
      options.webhookSecret ?? `whsec_${randomBytes(32).toString('base64')}`;

    this.component(CacheComponent);
    this.configure(CacheBindings.COMPONENT).to({
      url: options.redisUrl,
      // On PostgreSQL and MongoDB, this also follows what other programs write.
      track: {external: true},
    });

    this.component(PubSubComponent);
    this.configure(PubSubBindings.COMPONENT).to({
      url: options.brokerUrl,
      asyncApi: {info: {title: 'Loopwire devices'}},
    });

    this.component(CallbackComponent);
    this.configure(CallbackBindings.COMPONENT).to({
      url: options.redisUrl,
      secret,
      // Short enough to watch. The defaults spread over three days.
      retry: ['1s', '2s', '5s', '10s', '30s', '1m', '5m'],
      // Only because the receiver is this very application.
      allow: ['127.0.0.1', '::1', options.rest?.host ?? 'localhost'],
    });

    this.component(ModelsComponent);
    this.configure(ModelsBindings.COMPONENT).to({
      watch: ['repositories.DeviceRepository'],
      outbox: true,
    });

    this.sequence(MySequence);
    this.middleware(requestId);
    this.component(AuthenticationComponent);
    this.component(AuthorizationComponent);
    registerAuthenticationStrategy(this, TokenStrategy);

    this.bind(TOKEN_SECRET).to(
      options.tokenSecret ?? randomBytes(32).toString('hex'),
    );
    this.bind(WEBHOOK_SECRET).to(secret);
    this.bind(DATABASE_URL).to(options.databaseUrl);
    this.service(Inbox);
    this.component(RestExplorerComponent);
    this.component(AsyncApiViewerComponent);
    this.static('/', join(__dirname, '../public'));
    this.projectRoot = __dirname;
  }
}

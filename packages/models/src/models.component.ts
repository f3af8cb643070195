import {Application, Component, CoreBindings, inject} from '@loopback/core';
import {installComponent} from '@loopwire/core/loopback';
import {PubSubBindings, PubSubComponent} from '@loopwire/pubsub';
import {keys} from './keys';
import {Repositories} from './repositories';
import {ModelsComponentOptions} from './types';

/** Adds the change feed and the backend, and `PubSubComponent` if it is absent. */
export class ModelsComponent implements Component {
  constructor(@inject(CoreBindings.APPLICATION_INSTANCE) app: Application) {
    if (!app.isBound(PubSubBindings.COMPONENT)) app.component(PubSubComponent);
    const repositories = new Repositories(app);
    installComponent(app, {
      keys,
      createService: (options: ModelsComponentOptions | undefined) =>
        repositories.createService(options),
      validate: service => repositories.attach(service),
    });
    repositories.watchOnResolution();
  }
}

import {BootMixin} from '@loopback/boot';
import {inject} from '@loopback/core';
import {
  DefaultCrudRepository,
  Entity,
  juggler,
  model,
  property,
  repository,
  RepositoryMixin,
} from '@loopback/repository';
import {get, RestApplication} from '@loopback/rest';
import {
  Client,
  createRestAppClient,
  givenHttpServerConfig,
} from '@loopback/testlab';
import {cache, CacheBindings, CacheComponent} from '@loopwire/cache';
import {verifyCache} from '../acceptance/verify-cache';

@model()
export class Device extends Entity {
  @property({id: true, generated: true}) id: number;
  @property({required: true}) name: string;
  @property() ownerId?: string;
}

export class DeviceRepository extends DefaultCrudRepository<Device, number> {
  constructor(@inject('datasources.db') dataSource: juggler.DataSource) {
    super(Device, dataSource);
  }
}

export class ListController {
  constructor(
    @repository(DeviceRepository) private readonly devices: DeviceRepository,
  ) {}

  @cache('5 mins')
  @get('/devices')
  find(): Promise<Device[]> {
    return this.devices.find();
  }
}

/** What the recipes take `app` to be. */
export class RecipeApplication extends BootMixin(
  RepositoryMixin(RestApplication),
) {
  constructor(settings: object = {name: 'db', connector: 'memory'}) {
    super({rest: givenHttpServerConfig()});
    this.component(CacheComponent);
    this.configure(CacheBindings.COMPONENT).to({track: true});
    this.dataSource(new juggler.DataSource(settings));
    this.repository(DeviceRepository);
    this.projectRoot = __dirname;
  }

  async serve(): Promise<Client> {
    await verifyCache(this);
    await this.boot();
    await this.start();
    return createRestAppClient(this);
  }
}

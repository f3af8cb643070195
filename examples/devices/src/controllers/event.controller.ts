import {service} from '@loopback/core';
import {repository} from '@loopback/repository';
import {get, param} from '@loopback/rest';
import {eventStream} from '@loopwire/pubsub';
import {DeviceRepository} from '../repositories';
import {Inbox, Notice} from '../services/inbox';

export class EventController {
  constructor(
    @repository(DeviceRepository) private readonly devices: DeviceRepository,
    @service(Inbox) private readonly inbox: Inbox,
  ) {}

  @eventStream('loopback/changes/Device/#')
  @get('/devices/changes')
  changes(): void {}

  @eventStream('devices/{$request.path.id}/#')
  @get('/devices/{id}/events')
  async events(@param.path.integer('id') id: number): Promise<void> {
    // An unknown device gets a 404, and no stream.
    await this.devices.findById(id);
  }

  @eventStream('webhooks/attempts')
  @get('/webhooks/attempts')
  webhookAttempts(): void {}

  @get('/owners/{ownerId}/notices')
  notices(@param.path.string('ownerId') ownerId: string): Notice[] {
    return this.inbox.of(ownerId);
  }
}

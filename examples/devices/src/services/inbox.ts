import {BindingScope, injectable} from '@loopback/core';
import {Message, subscribe} from '@loopwire/pubsub';
import {EventEmitter} from 'node:events';

const MAX_NOTICES = 100;

export interface Notice {
  ownerId: string;
  topic: string;
  device: object;
}

/** Keeps the latest notices that `POST /devices` sent to its callback's topic. */
@injectable({scope: BindingScope.SINGLETON})
export class Inbox extends EventEmitter {
  private notices: Notice[] = [];

  @subscribe('/api/{ownerId}/devices/POST/+')
  receive(device: object, {topic, params}: Message): void {
    const notice = {ownerId: params.ownerId, topic, device};
    this.notices = [...this.notices, notice].slice(-MAX_NOTICES);
    this.emit('notice', notice);
  }

  of(ownerId: string): Notice[] {
    return this.notices.filter(notice => notice.ownerId === ownerId);
  }
}

// A service does not say what its calls touch, so it is tracked as a whole.
import {Connector, Method, whenSet} from '../juggler';
import {Command} from '../listeners';
import {observing} from '../observing';
import {Database, DriverHooks} from './database';

/** The methods that must change nothing (RFC 9110, section 9.2.1). */
const SAFE_METHOD = /^(?:GET|HEAD|OPTIONS|TRACE)$/i;

/** A connector that has no records. Each of its methods may write. */
export class Service extends Database {
  // Its settings name no database, and two services must not share their tags.
  get presumedIdentity(): string {
    return `service:${this.dataSource.name}`;
  }

  get hasTables(): boolean {
    return Object.keys(Object(this.dataSource).models ?? {}).length > 0;
  }
}

/** `loopback-connector-rest`, whose operations and repositories send each request through one method. */
export class RestService extends Service {
  declare readonly connector: Connector & {notifyObserversAround: Method};
  readonly reportsFromDriver = true;

  hookDriver({currentListener}: DriverHooks): void {
    const {connector} = this;
    connector.notifyObserversAround = observing(
      connector.notifyObserversAround,
      (_hook, context) => {
        const listener = currentListener();
        // Look at the request afterwards, because an observer may change it.
        return (
          listener &&
          (error => listener.command(commandOf(Object(context).req))?.(error))
        );
      },
    );
  }
}

/** `loopback-connector-openapi`, whose client has one function for all requests. */
export class OpenApiService extends Service {
  hookDriver(hooks: DriverHooks): void {
    whenSet<{http?: Method}>(this.connector, 'client', client => {
      if (typeof client.http !== 'function') return super.hookDriver(hooks);
      client.http = observing(client.http, request =>
        hooks.currentListener()?.command(commandOf(request)),
      );
    });
  }
}

function commandOf(request: unknown): Command {
  const method = String(Object(request).method ?? 'GET');
  if (SAFE_METHOD.test(method)) return {type: 'read'};
  return {type: 'write', description: `a ${method.toUpperCase()} request`};
}

// Follows the methods that a connector adds to its datasource, as a SOAP connector
// does for each operation. Nothing tells what they do, so each may write.
import type {EventEmitter} from 'node:events';
import {DataSource, Method, Row} from '../juggler';
import {CurrentListener} from '../listeners';
import {observing} from '../observing';

export function hookServiceMethods(
  dataSource: DataSource,
  currentListener: CurrentListener,
): void {
  const source = dataSource as DataSource & EventEmitter & Row;
  const wrappers = new WeakSet<Function>();
  const wrapAll = (): void => {
    const methods = Object(source.DataAccessObject) as Row;
    // The juggler's own methods end in the connector's data methods, which are hooked.
    const standard = Object(
      Reflect.get(source.constructor, 'DataAccessObject'),
    );
    for (const [name, original] of Object.entries(methods)) {
      if (typeof original !== 'function' || original === standard[name])
        continue;
      if (wrappers.has(original)) continue;
      const wrapper = observing(original as Method, () =>
        currentListener()?.command({type: 'write', description: `${name}()`}),
      );
      wrappers.add(wrapper);
      methods[name] = wrapper;
      if (source[name] === original) source[name] = wrapper;
    }
  };
  wrapAll();
  // Some connectors learn their methods from the server. Wrap them before the application's own listeners run.
  source.prependListener?.('connected', wrapAll);
}

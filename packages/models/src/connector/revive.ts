import {Property, Row} from '../schema/types';

type Reviver = (value: unknown) => unknown;

function reviverFor(type: unknown): Reviver | undefined {
  if (type === Date) return value => new Date(value as string);
  if (type === Buffer) return value => Buffer.from(value as string);
  const item = Array.isArray(type) && reviverFor(type[0]);
  if (!item) return undefined;
  return value => (Array.isArray(value) ? value.map(v => v && item(v)) : value);
}

/** The juggler leaves it to a connector to restore what JSON cannot hold. */
export function reviverOf(
  properties: Record<string, Property>,
): (row: Row) => Row {
  const revivers = Object.entries(properties).flatMap(([name, {type}]) => {
    const revive = reviverFor(type);
    return revive ? [{name, revive}] : [];
  });
  return row => {
    for (const {name, revive} of revivers) {
      if (row[name] != null) row[name] = revive(row[name]);
    }
    return row;
  };
}

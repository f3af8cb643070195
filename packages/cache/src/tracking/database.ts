import {Connector} from '@loopwire/core/data';
import {basename} from 'node:path';
import {sourceTag} from '../service/table-tags';
import {StoredModel} from './stored-model';
import {Table} from './table';
import {DataSource, ModelConnector} from './types';
import {WeakList} from './weak-list';

/** The connectors whose queries are understood. Others go by whole tables. */
const KNOWN = ['memory', 'postgresql', 'mysql', 'sqlite3'];

const all = new WeakList<Database>();
/** Counts the models that have been defined, as each may share a table. */
let generation = 0;

/** What one connector reaches, named as every instance names it. */
export class Database {
  readonly tag: string;
  private readonly tables = new Map<string, Table>();
  private readonly connector: ModelConnector;
  private generation = ++generation;

  constructor(connector: Connector, dataSource: DataSource) {
    const own = (this.connector = connector as ModelConnector);
    this.tag = sourceTag(`${connector.name}:${nameOf(connector, dataSource)}`);
    if (connector.relational) all.add(this);
    const {define} = own;
    if (!define) return;
    own.define = definition => (generation++, define.call(own, definition));
  }

  tableOf(name: string): Table {
    const {connector, tables} = this;
    if (this.generation !== generation) tables.clear();
    this.generation = generation;
    let table = tables.get(name);
    if (!table) {
      const isKnown = KNOWN.includes(connector.name!);
      const models = isKnown ? this.models() : undefined;
      table = new Table(this.tag, new StoredModel(connector, name), models);
      tables.set(name, table);
    }
    return table;
  }

  /** Of every datasource on this database. */
  private models(): StoredModel[] {
    const same = this.connector.relational
      ? all.values().filter(({tag}) => tag === this.tag)
      : [this];
    return same.flatMap(({connector}) =>
      Object.keys(connector._models ?? {}).map(
        name => new StoredModel(connector, name),
      ),
    );
  }
}

// Without the host: instances may reach one database by several, as by a pooler.
function nameOf({name}: Connector, source: DataSource): string {
  const {url, database, file, user, username} = source.settings ?? {};
  if (name === 'memory' || name === 'sqlite3') {
    const isFile = typeof file === 'string' && file !== ':memory:';
    return isFile ? basename(file) : (source.name ?? '');
  }
  const [, inUrl] = /^[^/]*\/\/[^/]*\/([^?#/]+)/.exec(String(url)) ?? [];
  const fallback = name === 'postgresql' ? (user ?? username) : undefined;
  return String(inUrl ?? database ?? fallback ?? '');
}

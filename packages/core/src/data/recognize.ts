// Tells which of an application's values and classes reach a datasource that can be hooked.
import {standInFor} from './databases/sequelize/stand-in';
import {DataSource, isDataSource} from './juggler';

/** A method that only one kind of datasource or repository has: the juggler's three, and Sequelize's two. */
const MARKER_METHODS = [
  'attach',
  'entityToData',
  'toEntity',
  'getPoolOptions',
  'getSequelizeModel',
];

/** Gives the datasource that a value is, or that a repository uses. For Sequelize that is a stand-in. */
export function dataSourceOf(value: unknown): DataSource | undefined {
  const {dataSource, kvModelClass} = Object(value);
  const source: unknown = dataSource ?? kvModelClass?.dataSource ?? value;
  return isDataSource(source) ? source : standInFor(source);
}

/** Whether `dataSourceOf` will know the instances of a class. */
export function isDataClass({prototype}: Function): boolean {
  return MARKER_METHODS.some(name => name in Object(prototype));
}

import {tableNameOf} from '@loopwire/core/data';
import {is, isRecord, Rule} from '@loopwire/core/internal';

/** In the list of tables, this stands for those of the application's models. */
const MODELS = '*';
/** A flag may come as text from the environment. Any other text lists tables. */
const FLAG = /^\W*(?:true|false|yes|no|on|off|1|0)\W*$/i;
const DEFAULT_MAX_LAG_MS = 5000;
const MIN_MAX_LAG_MS = 100;

export interface ExternalSettings {
  /** Whether to follow the models' tables. Any other table may then have other writers too. */
  followsModels: boolean;
  /** The tables that the user has named, in lower case. */
  tables: string[];
  maxLag: number;
}

export interface TrackSettings {
  external?: ExternalSettings;
}

const tableName = is.rule("a table's name or a model class", value =>
  tableNameOf(value)?.toLowerCase(),
);

const tables: Rule<string[] | undefined> = (value, name) => {
  const isFlag = typeof value === 'boolean' || FLAG.test(String(value));
  if (!isFlag || Array.isArray(value))
    return is.commaList(tableName)(value, name);
  return is.flag(value, name) ? [MODELS] : undefined;
};

const maxLag = is.numeric(
  `a duration from ${MIN_MAX_LAG_MS} ms to 24 days`,
  value => {
    const millis = is.timeout(value, 'track.maxLag');
    return millis >= MIN_MAX_LAG_MS ? millis : undefined;
  },
);

/** Reads the component's `track` option. It gives `undefined` for `false`. */
export const trackRule: Rule<TrackSettings | undefined> = (value, name) => {
  if (!isRecord(value)) return is.flag(value, name) ? {} : undefined;
  const given = is.shape({external: tables, maxLag})(value, name);
  if (!given.external?.length) return {};
  return {
    external: {
      followsModels: given.external.includes(MODELS),
      tables: given.external.filter(table => table !== MODELS),
      maxLag: given.maxLag ?? DEFAULT_MAX_LAG_MS,
    },
  };
};

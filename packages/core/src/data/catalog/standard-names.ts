import {wordSet} from '../sql/tokens';

/**
 * The keywords, types and functions that a bracket may follow in any SQL database,
 * and that touch no table. Each database's catalog adds its own.
 */
export const STANDARD_NAMES = wordSet(`
  select from join on using where and or not in exists any all some as by is union
  intersect except having limit offset between like ilike distinct case when then
  else over filter group values value lateral row array materialized set conflict
  returning return if elsif elseif while until perform query next assert rollup cube
  sets partition update key index match against glob regexp escape explain raise
  cast convert numeric decimal char varchar timestamp time date interval
  count sum avg min max row_number rank dense_rank ntile lag lead first_value
  last_value coalesce nullif greatest least abs ceil ceiling floor round mod power
  sqrt ln log exp lower upper trim ltrim rtrim length concat substr substring left
  right replace position extract year month day
`);

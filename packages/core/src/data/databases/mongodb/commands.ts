// Tells from a command's body what it does to collections. Only the commands and
// aggregation stages that are listed here are understood. Any other may do anything.
import {isPlainObject} from '../../../objects';
import {Row} from '../../juggler';
import {ID_FIELD, OTHER_FIELDS} from '../../keys';
import {Command, WriteAction} from '../../listeners';
import {Name} from '../../sql/statement';
import {wordSet} from '../../sql/tokens';
import {creationOf, fieldOf, valuesOf, whereOf} from './documents';

export type CommandEffect =
  /** Without a filter, it may read any document. */
  | {type: 'query' | 'count'; collection: string; filter?: Row}
  /** The next batch of a query that has already been reported. */
  | {type: 'getMore'; collection: string}
  | {
      type: 'documents';
      collection: string;
      actions: WriteAction[];
      /** Set for `findAndModify`, whose caller gets the document. */
      filter?: Row;
      /** Whether it leaves a document that it finds as it is. */
      onlyInserts?: boolean;
    }
  | Exclude<Command, {type: 'sql'}>;

/** A bulk write of more statements than this counts as one to the whole collection. */
const MAX_STATEMENTS = 100;

/** These change no document, and their results hold nothing of one. */
const HARMLESS =
  wordSet(`ping hello ismaster buildinfo connectionstatus killcursors
  endsessions refreshsessions startsession committransaction aborttransaction getlasterror`);
const INSPECTING =
  wordSet(`listcollections listindexes listdatabases dbstats collstats datasize
  dbhash explain serverstatus hostinfo currentop replsetgetstatus getparameter usersinfo rolesinfo`);
/** An index changes no document, but may change the order or the success of a query. */
const CHANGES_INDEXES = wordSet('createindexes dropindexes');
/** The stages that read only their input, or the collection's own statistics. */
const PLAIN_STAGES =
  wordSet(`$addFields $bucket $bucketAuto $changeStream $collStats $count $densify
  $documents $fill $geoNear $group $indexStats $limit $match $project $redact $replaceRoot
  $replaceWith $sample $search $searchMeta $set $setWindowFields $skip $sort $sortByCount
  $unset $unwind $vectorSearch $currentOp`);
/** With one of these, a `find` depends on more than its filter, order and projection tell. */
const UNUSUAL_FIND_OPTIONS = ['hint', 'min', 'max', 'returnKey', 'explain'];

/** Gives `undefined` for a command that touches no collection. */
export function effectOf(body: Row): CommandEffect | undefined {
  const [name] = Object.keys(body);
  const verb = name?.toLowerCase();
  const collection = String(body[name]);
  const hasCollation = isCollated(body);
  switch (verb) {
    case 'find':
      return {type: 'query', collection, filter: filterOfFind(body)};
    case 'getmore':
      return {type: 'getMore', collection: String(body.collection)};
    case 'count':
    case 'distinct': {
      const fields = verb === 'count' ? [] : [fieldOf(String(body.key))];
      const filter = {where: whereOf(body.query, hasCollation), fields};
      return {
        type: 'count',
        collection,
        filter: body.hint ? undefined : filter,
      };
    }
    case 'aggregate':
      return effectOfAggregate(body, collection);
    case 'insert':
      return writeOf(collection, body.documents, documents => [
        creationOf(documents),
      ]);
    case 'update':
    case 'delete':
      return writeOf(collection, body.updates ?? body.deletes, statements =>
        statements.map(each => actionOf(each.q, each.u, each, hasCollation)),
      );
    case 'findandmodify': {
      const update = body.remove ? undefined : body.update;
      return {
        type: 'documents',
        collection,
        actions: [actionOf(body.query, update, body, hasCollation)],
        filter: {where: whereOf(body.query, hasCollation)},
        onlyInserts: String(Object.keys(Object(update))) === '$setOnInsert',
      };
    }
  }
  if (HARMLESS.has(verb)) return undefined;
  if (INSPECTING.has(verb)) return {type: 'read'};
  if (CHANGES_INDEXES.has(verb))
    return {type: 'tables', reads: [], writes: [{name: collection}]};
  return {type: 'migration'};
}

function isCollated({collation}: Row): boolean {
  return !!collation && Object(collation).locale !== 'simple';
}

function filterOfFind(body: Row): Row | undefined {
  if (UNUSUAL_FIND_OPTIONS.some(option => body[option])) return undefined;
  const {sort = {}, projection = {}, skip, limit} = body;
  const order =
    sort instanceof Map
      ? [...sort.keys()]
      : isPlainObject(sort)
        ? Object.keys(sort)
        : pairedNamesIn(sort);
  const {[ID_FIELD]: id = true, ...others} = Object(projection);
  const isFlag = (value: unknown): boolean =>
    typeof value === 'boolean' || typeof value === 'number';
  // A projection that computes `_id` hides which documents were found.
  if (!order || !isFlag(id)) return undefined;
  const flags = Object.values(others);
  const onlyIncludes =
    flags.length > 0 && flags.every(flag => isFlag(flag) && flag);
  return {
    where: whereOf(body.filter, isCollated(body)),
    order: order.map(fieldOf),
    fields: onlyIncludes ? Object.keys(others).map(fieldOf) : undefined,
    skip,
    limit: Math.abs(Number(limit)),
  };
}

/** Driver 3 also takes an order as pairs of a field and a direction. */
function pairedNamesIn(sort: unknown): string[] | undefined {
  if (!sort) return [];
  return Array.isArray(sort) && sort.every(Array.isArray)
    ? sort.map(([name]) => String(name))
    : undefined;
}

function effectOfAggregate(body: Row, collection: string): CommandEffect {
  const {pipeline, hint, aggregate} = body;
  const [first, second, third] = Array.isArray(pipeline) ? pipeline : [];
  // This is how the driver counts documents.
  const isCount =
    first?.$match &&
    !third &&
    !hint &&
    JSON.stringify(second) === '{"$group":{"_id":1,"n":{"$sum":1}}}';
  if (isCount) {
    return {
      type: 'count',
      collection,
      filter: {where: whereOf(first.$match, isCollated(body)), fields: []},
    };
  }
  const used = collectionsIn(pipeline);
  if (!used)
    return {
      type: 'write',
      description: 'an aggregation stage that is not known',
    };
  if (typeof aggregate === 'string') used.reads.push({name: collection});
  return {type: 'tables', ...used};
}

/** The collections that a pipeline's stages name. Gives `undefined` if a stage is not known. */
export function collectionsIn(
  pipeline: unknown,
  used = {reads: [] as Name[], writes: [] as Name[]},
): typeof used | undefined {
  if (!Array.isArray(pipeline)) return undefined;
  for (const [stage, given] of pipeline.flatMap(each =>
    Object.entries(Object(each)),
  )) {
    const {from, coll, into, pipeline: inner = []} = Object(given);
    let pipelines: unknown[] = [inner];
    if (stage === '$lookup' || stage === '$graphLookup')
      used.reads.push(...nameIn(from));
    else if (stage === '$unionWith')
      used.reads.push(
        ...nameIn(typeof given === 'string' || coll ? given : undefined),
      );
    else if (stage === '$out' || stage === '$merge')
      used.writes.push(...nameIn(into ?? given));
    else if (stage === '$facet') pipelines = Object.values(Object(given));
    else if (PLAIN_STAGES.has(stage)) continue;
    else return undefined;
    if (!pipelines.every(each => collectionsIn(each, used))) return undefined;
  }
  return used;
}

/** A stage names a collection by text, or as `{db, coll}`. */
function nameIn(given: unknown): Name[] {
  if (given === undefined) return [];
  const {db, coll = given} = Object(given);
  return [{schema: db, name: String(coll)}];
}

function writeOf(
  collection: string,
  statements: unknown,
  actionsOf: (statements: Row[]) => WriteAction[],
): CommandEffect {
  const isFew =
    Array.isArray(statements) && statements.length <= MAX_STATEMENTS;
  return {
    type: 'documents',
    collection,
    actions: isFew ? actionsOf(statements) : [{type: 'unknown'}],
  };
}

/** Describes one statement of a write. Without `update`, it removes. */
function actionOf(
  filter: unknown,
  update: unknown,
  statement: Row,
  hasCollation: boolean,
): WriteAction {
  const where = whereOf(filter, hasCollation || isCollated(statement));
  if (update === undefined) return {type: 'remove', where};
  const values = valuesOf(update);
  // An upsert copies the filter's fields into a new document.
  if (
    statement.upsert &&
    Object.keys(Object(filter)).some(path => path !== ID_FIELD)
  )
    values[OTHER_FIELDS] = undefined;
  return {type: 'update', where, values};
}

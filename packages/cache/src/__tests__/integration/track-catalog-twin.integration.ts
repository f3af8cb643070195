/* eslint-disable @typescript-eslint/naming-convention -- properties are named as their columns */
import {expect} from '@loopback/testlab';
import {needs, startRedis, useDatabase} from '@loopwire/test-support';
import fc from 'fast-check';
import {internalsOf} from '../../internal';
import {
  hasReadLog,
  Instance,
  Models,
  useIssueTracker,
} from '../fixtures/issue-tracker';

type Read = (app: Instance) => Promise<unknown>;
const order = 'id';
const READS: Record<string, Read> = {
  tally: ({models}) => models.tally.findById(1),
  boards: ({models}) => models.board.find({order}),
  urgent: ({models}) => models.issue.count({state: 'urgent'}),
  twice: ({models}) => models.issue.find({where: {twice: 4}, order}),
  mueller: ({models}) => models.person.find({where: {name: 'Mueller'}, order}),
  code: ({models}) => models.project.find({where: {code: 'c'}}),
  joined: ({run}) =>
    run(
      'SELECT i.id, p.name FROM issue i LEFT JOIN person p ON p.id = i.owner_id ORDER BY i.id',
    ),
  view: ({run}) => run('SELECT sum(issues) AS n FROM board'),
  reminders: ({run}) =>
    run("SELECT id FROM reminder WHERE action = 'delete' ORDER BY id"),
};
for (const id of [1, 2, 3]) {
  const some: Record<string, (models: Models) => Promise<unknown>> = {
    project: m => m.project.findById(id),
    person: m => m.person.findById(id),
    issue: m => m.issue.findById(id),
    remark: m => m.remark.findById(id),
    issues: m => m.issue.find({where: {project_id: id}, order}),
    top: m =>
      m.issue.findOne({where: {project_id: id}, order: ['score DESC', order]}),
    owned: m => m.issue.count({owner_id: id}),
    remarks: m => m.remark.find({where: {issue_id: id}, order}),
  };
  for (const name in some)
    READS[`${name} ${id}`] = ({models}) => some[name](models);
}

const small = fc.integer({min: 1, max: 3});
const values = fc.record({
  id: fc.integer({min: 1, max: 4}),
  a: small,
  b: small,
  score: fc.integer({min: 1, max: 4}),
  name: fc.constantFrom('Müller', 'MUELLER', 'Muller', 'Ann'),
  code: fc.constantFrom('c', 'C', 'd'),
});
type Values = typeof values extends fc.Arbitrary<infer T> ? T : never;

/** Each write as SQL, and through a model where that can make it. */
const WRITES: Record<
  string,
  (v: Values) => [string, ((models: Models) => Promise<unknown>)?]
> = {
  addProject: ({a}) => [
    `INSERT INTO project (id) VALUES (${a})`,
    m => m.project.create({id: a}),
  ],
  addPerson: ({a, name}) => [
    `INSERT INTO person VALUES (${a}, '${name}')`,
    m => m.person.create({id: a, name}),
  ],
  addIssue: ({id, a, b, score}) => [
    `INSERT INTO issue (id, project_id, owner_id, score) VALUES (${id}, ${a}, ${b}, ${score})`,
    m => m.issue.create({id, project_id: a, owner_id: b, score}),
  ],
  addRemark: ({id, a}) => [
    `INSERT INTO remark (id, issue_id) VALUES (${id}, ${a})`,
    m => m.remark.create({id, issue_id: a}),
  ],
  score: ({id, score}) => [
    `UPDATE issue SET score = ${score} WHERE id = ${id}`,
    m => m.issue.updateAll({id}, {score}),
  ],
  scoreAll: ({a, score}) => [
    `UPDATE issue SET score = ${score} WHERE project_id = ${a}`,
    m => m.issue.updateAll({project_id: a}, {score}),
  ],
  move: ({id, a}) => [
    `UPDATE issue SET project_id = ${a} WHERE id = ${id}`,
    m => m.issue.updateAll({id}, {project_id: a}),
  ],
  rename: ({a, name}) => [
    `UPDATE person SET name = '${name}' WHERE id = ${a}`,
    m => m.person.upsert({id: a, name}),
  ],
  recode: ({a, code}) => [
    `UPDATE project SET code = '${code}' WHERE id = ${a}`,
    m => m.project.replaceById(a, {code}),
  ],
  renumber: ({a, id}) => [`UPDATE project SET id = ${id} WHERE id = ${a}`],
  shift: () => ['UPDATE remark SET id = id - 4 * (id / abs(id)) WHERE id <> 4'],
  dropProject: ({a}) => [
    `DELETE FROM project WHERE id = ${a}`,
    m => m.project.destroyById(a),
  ],
  dropPerson: ({a}) => [
    `DELETE FROM person WHERE id = ${a}`,
    m => m.person.destroyById(a),
  ],
  dropIssue: ({id}) => [
    `DELETE FROM issue WHERE id = ${id}`,
    m => m.issue.destroyById(id),
  ],
  remind: ({id}) => [
    `INSERT INTO reminder VALUES (${id + 2}, 'delete')`,
    m => m.reminder.create({id: id + 2, action: 'delete'}),
  ],
  rank: ({id}) => [`SELECT update_rank(${id})`],
  empty: () => ['TRUNCATE TABLE remark'],
};
// Inserts come more often, so that the cascades have rows to take.
const MIX = [
  ...Object.keys(WRITES),
  ...Array(3)
    .fill(['addProject', 'addPerson', 'addIssue', 'addIssue', 'addRemark'])
    .flat(),
];
const REFUSED =
  /duplicate|foreign key|constraint|could not replace|no such function|near "TRUNCATE"/i;

for (const [seed, dialect] of (
  ['postgresql', 'mysql', 'sqlite3'] as const
).entries()) {
  describe(`cached reads of a schema with cascades and triggers, and their twins on ${dialect}`, () => {
    needs('redis');
    const rig = useIssueTracker(dialect, useDatabase(dialect));
    const setups =
      dialect === 'sqlite3'
        ? ['track, on Redis']
        : ['track, on Redis', 'external, on Redis', 'external, in memory'];

    for (const [at, setup] of setups.entries()) {
      it(`are equal after any write, on two instances with ${setup}`, async function () {
        // eslint-disable-next-line @typescript-eslint/no-invalid-this
        this.timeout(240_000);
        const external = setup.startsWith('external');
        const redis = setup.endsWith('Redis') ? await startRedis() : undefined;
        rig.afterTest(async () => redis?.stop());
        const options = {track: {external}, url: redis?.url, timeout: 10};
        if (external)
          await (await rig.instance(options)).tracker.migrateSchema();
        const instances = [
          await rig.started(options),
          await rig.started(options),
        ];
        const names = Object.keys(READS);
        const steps = fc.sample(
          fc.record({
            write: fc.constantFrom(...MIX),
            values,
            way: fc.constantFrom(
              'model',
              'raw',
              ...(external ? ['other', 'other'] : ['model']),
            ),
            writer: fc.nat(1),
            racing: fc.subarray(names, {minLength: 6, maxLength: 6}),
          }),
          {seed: seed * 3 + at, numRuns: 70, unbiased: true},
        );
        let [hits, reads, refused] = [0, 0, 0];
        for (const {write, way, writer, racing, ...step} of steps) {
          const [own, other] = [instances[writer], instances[1 - writer]];
          const [sql, byModel] = WRITES[write](step.values);
          const compareAll = (app: Instance) =>
            Promise.all(
              names.map(async name => {
                const {json, hit} = await app.cached(name, () =>
                  READS[name](app),
                );
                const label = `${name}, after ${way}: ${sql}`;
                expect([label, json]).to.eql([
                  label,
                  JSON.stringify(await READS[name](app)),
                ]);
                hits += Number(hit);
                reads++;
              }),
            );
          const readers = racing.map((name, turn) =>
            instances[turn % 2].cached(name, () =>
              READS[name](instances[turn % 2]),
            ),
          );
          const writing =
            way === 'other'
              ? rig.other(sql)
              : way === 'model' && byModel
                ? byModel(own.models)
                : own.run(sql);
          await writing.catch(error => {
            if (!REFUSED.test(error.message)) throw error;
            refused++;
          });
          await Promise.all(readers);
          // Our own write is invalidated before it resolves, and needs no poll.
          if (way !== 'other') await compareAll(own);
          if (external) await Promise.all(instances.map(hasReadLog));
          const {subscriber} = internalsOf(other.service).shared ?? {};
          await subscriber?.confirm().then(() => subscriber.confirm());
          await compareAll(other);
        }
        expect(hits).to.be.above(reads * 0.5);
        expect(refused).to.be.below(steps.length * 0.7);
        expect(instances.flatMap(({failures}) => failures)).to.eql([]);
      });
    }
  });
}

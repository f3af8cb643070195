import {expect} from '@loopback/testlab';
import {resolve} from 'node:path';
import ts from 'typescript';

const ROOT = resolve(__dirname, '../../..');
const {checkSeams} = require(`${ROOT}/scripts/seams/check`);

const PRELUDE = `
import {Binding, Context} from '@loopback/context';
import {ServerResponse} from 'node:http';
declare const binding: Binding, context: Context, response: ServerResponse;
declare const dataSource: any, name: string;
`;

// Each line of code, with the folder in core that may have it.
const TRESPASSES = [
  ["binding['_cache']", 'loopback'],
  ["context['registry']", 'loopback'],
  ['(context as unknown as {registry: object}).registry', 'loopback'],
  ['const {_cacheValue} = binding as any', 'loopback'],
  ["Reflect.get(context, '_findByTagIndex')", 'loopback'],
  ['Binding.prototype.getValue = () => 1', 'loopback'],
  ["Object.defineProperty(binding, 'getValue', {})", 'loopback'],
  ["'_header' in response", 'http'],
  ['response.end = () => response', 'http'],
  ["response.setHeader('content-type', 'text/event-stream')", 'http'],
  ['dataSource.connector', 'data'],
  ["name === 'postgresql'", 'data'],
  ["name === 'memory'", 'data'],
  ['/^mysql/.test(name)', 'data'],
  ['const dialects = {sqlite3: 1}', 'data'],
  ['setInterval(() => {}, 1)', 'async'],
  ["import {setTimeout as sleep} from 'node:timers/promises'", 'async'],
  ['AbortSignal.timeout(1)', 'async'],
];

function problemsOf(sources: Record<string, string>): string[] {
  const files = new Map(
    Object.entries(sources).map(([path, code]) => [
      `${ROOT}/packages/${path}`,
      PRELUDE + code,
    ]),
  );
  const options = {
    moduleResolution: ts.ModuleResolutionKind.Node10,
    target: ts.ScriptTarget.ES2022,
    lib: ['lib.es2022.d.ts'],
    typeRoots: [`${ROOT}/node_modules/@types`],
    types: ['node'],
  };
  const host = ts.createCompilerHost(options);
  host.readFile = path => files.get(path) ?? ts.sys.readFile(path);
  const program = ts.createProgram([...files.keys()], options, host);
  return checkSeams(program).problems;
}

describe('the check of the seams', () => {
  it('refuses each trespass outside its owner, and only there', () => {
    const inCache = TRESPASSES.map(([code], n) => [`cache/src/${n}.ts`, code]);
    const inOwner = TRESPASSES.map(([code, owner], n) => [
      `core/src/${owner}/${n}.ts`,
      code,
    ]);
    const problems = problemsOf(Object.fromEntries([...inCache, ...inOwner]));
    const refused = problems.map(problem => problem.split(':')[0]);
    expect(refused).to.eql([
      ...inCache.map(([path]) => `packages/${path}`),
      // It is the second file that uses `registry`.
      'packages/core/src/loopback/2.ts',
    ]);
  });

  it("lets a driver hook its client, but not keep a timer's time", () => {
    const problems = problemsOf({
      'pubsub/src/engines/a/hook.ts': 'dataSource._writev',
      'pubsub/src/engines/a/timer.ts': 'setTimeout(() => {}, 1)',
      'pubsub/src/own.ts': 'class A {private registry = 1; b = this.registry}',
    });
    expect(problems).to.have.length(1);
    expect(problems[0]).to.match(/timer\.ts:\d+ .* core's async\//);
  });
});

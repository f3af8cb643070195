// Type-checks each `ts` block of the docs and of the source's TSDoc, or of the
// files named, as a module.
const {execFileSync} = require('node:child_process');
const {join, resolve} = require('node:path');
const ts = require('typescript');
const {ROOT} = require('./lib');
const {examplesOf} = require('./tsdoc-examples');
const {snippetsOf} = require('./snippets');

const OPTIONS = {
  strict: true,
  strictPropertyInitialization: false,
  experimentalDecorators: true,
  esModuleInterop: true,
  skipLibCheck: true,
  noEmit: true,
  target: ts.ScriptTarget.ES2022,
  module: ts.ModuleKind.ES2022,
  moduleResolution: ts.ModuleResolutionKind.Node10,
  lib: ['lib.es2022.d.ts'],
  types: ['node', 'mocha'],
};

function allDocs() {
  const patterns = ['*.md', ':!*.api.md', 'packages/*.ts', ':!*__tests__*'];
  return execFileSync('git', ['ls-files', ...patterns], {cwd: ROOT})
    .toString()
    .trim()
    .split('\n')
    .map(file => join(ROOT, file));
}

const named = process.argv.slice(2).map(file => resolve(file));
const snippets = new Map(
  (named.length ? named : allDocs())
    .flatMap(file =>
      (file.endsWith('.ts') ? examplesOf : snippetsOf)(file).map(snippet => ({
        file,
        ...snippet,
      })),
    )
    // The guide's files import one another: `test:install` compiles them.
    .filter(({code}) => !code.startsWith('// src/'))
    .map((snippet, index) => [join(ROOT, `snippet-${index}.ts`), snippet]),
);

const host = ts.createCompilerHost(OPTIONS);
const {readFile} = host;
host.readFile = path =>
  snippets.has(path)
    ? `${snippets.get(path).code}\nexport {};`
    : readFile(path);
const roots = [join(__dirname, 'snippet-globals.d.ts'), ...snippets.keys()];
const problems = ts.getPreEmitDiagnostics(
  ts.createProgram(roots, OPTIONS, host),
);

for (const {file, start, messageText} of problems) {
  const snippet = snippets.get(file?.fileName);
  const line = file?.getLineAndCharacterOfPosition(start).line ?? 0;
  const place = `${snippet?.file ?? file?.fileName}:${line + (snippet?.line ?? 1)}`;
  console.error(
    `${place}: ${ts.flattenDiagnosticMessageText(messageText, '\n')}`,
  );
}
console.log(`${snippets.size} snippets, ${problems.length} problems`);
if (problems.length > 0 || snippets.size === 0) process.exitCode = 1;

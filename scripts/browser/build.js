// Builds `@loopwire/cache/browser`, after `tsc -b`: the cache's own source, with
// each `x.browser.ts` in the place of `x.ts`, as one file that any bundler takes.
const {readdirSync, readFileSync} = require('node:fs');
const {join, resolve} = require('node:path');
const {changedAt, ROOT} = require('../lib');

const FOLDER = join(ROOT, 'packages/cache');
const TSCONFIG = join(FOLDER, 'tsconfig.browser.json');
const OUT = join(FOLDER, 'dist/browser-bundle');
const FORMATS = {esm: 'index.mjs', cjs: 'index.js'};

function bundle(options) {
  return require('esbuild').build({
    absWorkingDir: ROOT,
    entryPoints: [join(FOLDER, 'src/browser.ts')],
    tsconfig: TSCONFIG,
    resolveExtensions: ['.browser.ts', '.ts', '.js'],
    target: 'es2022',
    bundle: true,
    minify: true,
    ...options,
  });
}

/** Fails where the bundle's source uses a global that only Node has. */
async function checkSources() {
  const ts = require('typescript');
  const config = ts.getParsedCommandLineOfConfigFile(TSCONFIG, {}, ts.sys);
  const program = ts.createProgram(config.fileNames, config.options);
  const {metafile} = await bundle({
    format: 'esm',
    metafile: true,
    write: false,
  });
  const files = Object.entries(Object.values(metafile.outputs)[0].inputs)
    .filter(([path, input]) => path.endsWith('.ts') && input.bytesInOutput > 0)
    .map(([path]) => program.getSourceFile(join(ROOT, path)));
  const problems = files.flatMap(file => program.getSemanticDiagnostics(file));
  if (problems.length === 0) return {files, checker: program.getTypeChecker()};
  const host = ts.createCompilerHost(config.options);
  throw new Error(
    `This would not run in a browser:\n${ts.formatDiagnostics(problems, host)}`,
  );
}

async function build() {
  const {writeDeclarations} = require('./declarations');
  const {surveyMembers} = require('./members');
  const sources = await checkSources();
  const types = writeDeclarations(FOLDER, join(OUT, 'index.d.ts'));
  const ms = file => readFileSync(require.resolve(`ms/${file}`), 'utf8');
  const publicTypes = types.replace(/\/\*\*[^]*?\*\/|^ *private .*/gm, '');
  const {innerNames, prune} = surveyMembers(
    sources,
    publicTypes + ms('index.js'),
  );
  const pruned = new Map(
    sources.files.map(file => [resolve(file.fileName), prune(file)]),
  );
  // As an ES module, `ms` needs none of the bundler's code for CommonJS. We only
  // parse with it, so the line that formats a duration goes too.
  pruned.set(
    require.resolve('ms'),
    ms('index.js')
      .replace('module.exports =', 'export default')
      .replace(/return options\.long .*/, ''),
  );
  const load = ({path}) =>
    pruned.has(path) ? {contents: pruned.get(path), loader: 'ts'} : undefined;
  const plugins = [
    {name: 'prune', setup: on => on.onLoad({filter: /\.[jt]s$/}, load)},
  ];
  for (const [format, file] of Object.entries(FORMATS)) {
    await bundle({
      plugins,
      outfile: join(OUT, file),
      format,
      // For `cjs`, this lets Node find the names that an `import` may ask for.
      platform: format === 'cjs' ? 'node' : 'browser',
      mangleProps: new RegExp(`^(?:${innerNames.join('|')})$`),
      sourcemap: true,
      banner: {js: `/* This holds the package "ms".\n${ms('license.md')}*/`},
    });
  }
}

const inputs = [
  ...['cache', 'core'].map(name => `packages/${name}/tsconfig.tsbuildinfo`),
  ...readdirSync(__dirname).map(file => `scripts/browser/${file}`),
];
const builtAt = changedAt(join(OUT, FORMATS.cjs));
if (inputs.some(file => changedAt(join(ROOT, file)) >= builtAt)) void build();

// Compares each entry point's public API with its report in `api/`.
// `--update` rewrites the reports. An export without TSDoc fails too.
const {mkdtempSync, readdirSync, readFileSync, rmSync} = require('node:fs');
const {tmpdir} = require('node:os');
const {join} = require('node:path');
const {Extractor, ExtractorConfig} = require('@microsoft/api-extractor');
const {ROOT} = require('./lib');
const {packages} = require('./packages');

const update = process.argv.includes('--update');
const scratch = mkdtempSync(join(tmpdir(), 'loopwire-api-'));
const silent = {logLevel: 'none'};

function configOf(folder, {specifier, types}) {
  return ExtractorConfig.prepare({
    packageJsonFullPath: join(folder, 'package.json'),
    configObject: {
      projectFolder: folder,
      mainEntryPointFilePath: types,
      newlineKind: 'lf',
      compiler: {
        overrideTsconfig: {
          extends: join(ROOT, 'tsconfig.base.json'),
          files: [types],
        },
      },
      apiReport: {
        enabled: true,
        reportFileName: specifier.split('/').slice(1).join('-'),
        reportVariants: ['public'],
        reportFolder: join(ROOT, 'api'),
        reportTempFolder: scratch,
        // A type that an export mentions is part of the promise too.
        includeForgottenExports: true,
      },
      messages: {
        compilerMessageReporting: {default: {logLevel: 'error'}},
        extractorMessageReporting: {default: silent},
        tsdocMessageReporting: {default: silent},
      },
    },
  });
}

const changed = packages
  .flatMap(({folder, entries}) => entries.map(entry => ({folder, entry})))
  .filter(({folder, entry}) => {
    const {succeeded} = Extractor.invoke(configOf(folder, entry), {
      localBuild: update,
      printApiReportDiff: !update,
      messageCallback(message) {
        if (message.logLevel === 'info') message.handled = true;
      },
    });
    return !succeeded;
  });
rmSync(scratch, {recursive: true});

for (const {entry} of changed) {
  console.error(
    `The API of ${entry.specifier} differs from its report. If that is meant, and breaks no program, run: npm run api -- --update`,
  );
  process.exitCode = 1;
}

for (const report of readdirSync(join(ROOT, 'api'))) {
  const text = readFileSync(join(ROOT, 'api', report), 'utf8');
  for (const [, next] of text.matchAll(/\(undocumented\)\n *(.*)/g)) {
    console.error(`api/${report}: write a TSDoc comment for ${next}`);
    process.exitCode = 1;
  }
}

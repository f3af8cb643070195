// An example in TSDoc leaves its imports out, so they are added to compile it.
const {readFileSync} = require('node:fs');
const {packages} = require('./packages');

const MODULES = [
  ...packages.flatMap(({entries}) => entries.map(entry => entry.specifier)),
  '@loopback/repository',
  '@loopback/rest',
];
const PRELUDE = "import express from 'express';";
// Types are not among a module's values at run time.
const moduleOf = new Map([['Message', '@loopwire/pubsub']]);
for (const specifier of MODULES) {
  for (const name of Object.keys(require(specifier))) {
    if (!moduleOf.has(name)) moduleOf.set(name, specifier);
  }
}

function withImports(code) {
  const imports = [...new Set(code.match(/\w+/g))]
    .filter(name => moduleOf.has(name) && !code.includes(`const ${name} `))
    .map(name => `import {${name}} from '${moduleOf.get(name)}';`);
  // They share the first line, so that the line numbers hold.
  return PRELUDE + imports.join('') + code;
}

/** The `ts` blocks in a source file's comments, each with its first line's number. */
function examplesOf(file) {
  const text = readFileSync(file, 'utf8');
  return [...text.matchAll(/^ *\* ```ts\n([^]*?)^ *\* ```/gm)].map(match => ({
    code: withImports(match[1].replace(/^ *\* ?/gm, '')),
    line: text.slice(0, match.index).split('\n').length + 1,
  }));
}

module.exports = {examplesOf};

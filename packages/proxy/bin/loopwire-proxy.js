#!/usr/bin/env node
const {main} = require('../dist/command/main');

void main(process.argv.slice(2)).then(code => {
  process.exitCode = code;
});

#!/usr/bin/env node
// The command for an install from git, where npm links no bundled package's.
const {dirname, join} = require('node:path');

const manifest = require.resolve('@loopwire/proxy/package.json');
require(join(dirname(manifest), require(manifest).bin['loopwire-proxy']));

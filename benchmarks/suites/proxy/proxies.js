const {chmodSync, rmSync, writeFileSync} = require('node:fs');
const {dirname, join} = require('node:path');
const {
  findBinary,
  freePort,
  LOOPBACK,
  temporaryFolder,
} = require('@loopwire/test-support');
const {startPinned} = require('../../lib/http');

const COMMAND = join(
  dirname(require.resolve('@loopwire/proxy/package.json')),
  'bin/loopwire-proxy.js',
);

async function startLoopwire(origin) {
  const port = await freePort();
  const flags = ['--origin', origin.url, '--port', `${port}`, '--quiet'];
  return startPinned(process.execPath, [COMMAND, ...flags], port);
}

/** Gives nothing, and says what to install, if the program is missing. */
async function startPeer(program, debian, argsFor) {
  const binary = findBinary(program);
  if (!binary) {
    console.log(
      `\nWithout ${program}: run "apt-get install --no-install-recommends ${debian}"`,
    );
    return undefined;
  }
  const folder = temporaryFolder(program);
  process.once('exit', () =>
    rmSync(folder, {recursive: true, force: true, maxRetries: 5}),
  );
  // Started by root, its workers run as another user.
  chmodSync(folder, 0o755);
  const port = await freePort();
  return startPinned(binary, argsFor(folder, port), port);
}

function startVarnish(origin) {
  return startPeer('varnishd', 'varnish', (folder, port) => [
    ...['-F', '-n', join(folder, 'work'), '-T', 'none', '-s', 'malloc,64m'],
    ...['-a', `${LOOPBACK}:${port}`, '-b', `${LOOPBACK}:${origin.port}`],
  ]);
}

function startNginx(origin) {
  return startPeer('nginx', 'nginx', (folder, port) => {
    const paths = ['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi'].map(
      name => `${name}_temp_path ${name};`,
    );
    const config = `
      daemon off; worker_processes 1; pid nginx.pid; error_log stderr;
      events {}
      http {
        access_log off; keepalive_requests 100000000; open_file_cache max=100;
        ${paths.join(' ')}
        proxy_cache_path cache keys_zone=bench:1m;
        server {
          listen ${LOOPBACK}:${port};
          location / { proxy_pass ${origin.url}; proxy_cache bench; }
        }
      }`;
    writeFileSync(join(folder, 'nginx.conf'), config);
    return ['-p', folder, '-e', 'stderr', '-c', 'nginx.conf'];
  });
}

module.exports = {startLoopwire, startNginx, startVarnish};

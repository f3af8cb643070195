import {execFileSync} from 'node:child_process';
import {readFileSync, rmSync} from 'node:fs';
import {join} from 'node:path';
import {binaryOf} from './binaries';
import {temporaryFolder} from './server';

/** A self-signed certificate for localhost and 127.0.0.1; it is its own CA. */
export function givenCertificate(): {key: string; cert: string} {
  const folder = temporaryFolder('tls');
  const command =
    'req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes ' +
    '-keyout key.pem -out cert.pem -days 2 -subj /CN=localhost ' +
    '-addext subjectAltName=DNS:localhost,IP:127.0.0.1';
  const read = (name: string): string =>
    readFileSync(join(folder, name), 'utf8');
  try {
    execFileSync(binaryOf('openssl'), command.split(' '), {
      cwd: folder,
      stdio: 'pipe',
    });
    return {key: read('key.pem'), cert: read('cert.pem')};
  } finally {
    rmSync(folder, {recursive: true});
  }
}

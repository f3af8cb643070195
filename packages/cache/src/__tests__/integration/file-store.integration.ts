import {expect} from '@loopback/testlab';
import {temporaryFolder, waitFor} from '@loopwire/test-support';
import {spawn} from 'node:child_process';
import {once} from 'node:events';
import * as fs from 'node:fs';
import {join} from 'node:path';
import {internalsOf} from '../../service/cache.service';
import {CacheErrorCodes, FileStore} from '../../service';
import {fileNameOf} from '../../stores/file/file-format';
import {useServices} from '../fixtures/services';

const SIZE = 2_000_000;
const WRITER = `
  const {FileStore} = require(process.argv[1]);
  const store = new FileStore({directory: process.argv[2]});
  (async () => {
    for (let n = 0; ; n++) await store.set('key', Buffer.alloc(${SIZE}, n));
  })();`;

describe('FileStore', () => {
  const givenCache = useServices();
  let directory: string;
  const files = (): string[] => fs.readdirSync(directory);
  beforeEach(() => (directory = temporaryFolder('files')));
  afterEach(() => fs.rmSync(directory, {recursive: true, force: true}));

  it('refuses a URL for its directory, and shows no password', () => {
    expect(() => new FileStore({directory: 'redis://me:pw@host'})).to.throw(
      'FileStore: option "directory" must be a folder, not a URL',
    );
  });

  it('keeps entries and invalidations across a restart', async () => {
    const first = givenCache({store: new FileStore({directory})});
    for (const key of ['kept', 'gone']) await first.set(key, 1, {tags: key});
    await first.invalidate('gone');
    await first.close();
    const second = givenCache({store: new FileStore({directory})});
    expect([await second.get('kept'), await second.get('gone')]).to.eql([
      1,
      undefined,
    ]);
  });

  it('has a whole record after a kill in the middle of a write', async () => {
    const args = ['-e', WRITER, require.resolve('../../service'), directory];
    const child = spawn(process.execPath, args, {stdio: 'ignore'});
    const ended = once(child, 'exit');
    try {
      await waitFor(() => {
        child.kill('SIGSTOP');
        if (files().length === 2) return true;
        child.kill('SIGCONT');
        return false;
      }, 40_000);
    } finally {
      child.kill('SIGKILL');
      await ended;
    }
    const bytes = await new FileStore({directory}).get('key');
    expect(bytes?.equals(Buffer.alloc(SIZE, bytes[0]))).to.be.true();
    expect(files()).to.eql([fileNameOf('key')]);
  });

  it('stays in its bounds, and touches only its own files', async () => {
    fs.writeFileSync(join(directory, 'notes.txt'), 'mine');
    const store = new FileStore({directory, maxBytes: 3500});
    for (const key of ['a', 'b', 'c', 'a', 'd']) {
      if (!(await store.get(key))) await store.set(key, Buffer.alloc(1000));
    }
    await store.set('huge', Buffer.alloc(4000));
    const expected = [...['a', 'c', 'd'].map(fileNameOf), 'notes.txt'];
    expect(files().sort()).to.eql(expected.sort());
    await new FileStore({directory, maxEntries: 1}).start();
    expect(files()).to.have.length(2);
    expect(files()).to.containEql('notes.txt');
  });

  it('makes its directory again, with files for the owner alone', async () => {
    const store = new FileStore({directory});
    await store.start();
    fs.rmSync(directory, {recursive: true});
    await store.set('../key', Buffer.from('1'));
    expect(fs.statSync(join(directory, files()[0])).mode & 0o777).to.equal(
      0o600,
    );
  });

  it('reads a file that was cut short as a miss, and reports it', async () => {
    const cache = givenCache({store: new FileStore({directory})});
    await cache.set('key', 1);
    const name = fileNameOf(
      `${internalsOf(cache).settings.namespace}:cache:e:key`,
    );
    fs.truncateSync(join(directory, name), 200);
    expect(await cache.get('key')).to.be.undefined();
    expect(cache.failures[0].code).to.equal(CacheErrorCodes.CORRUPT_ENTRY);
  });

  it('reads a file of format 1', async () => {
    fs.copyFileSync(
      join(__dirname, '../../../src/__tests__/fixtures/cache-file-v1.txt'),
      join(
        directory,
        'c0c1baf2fa65372c83bc5781a31d3ee0bceb37e7917317f33a92825fe5367189.lwc',
      ),
    );
    expect(String(await new FileStore({directory}).get('key'))).to.equal(
      'value\n',
    );
  });
});

import {expect} from '@loopback/testlab';
import {EventEmitter, once} from 'node:events';
import {mkdirSync, mkdtempSync, rmSync, writeFileSync} from 'node:fs';
import {createRequire} from 'node:module';
import {tmpdir} from 'node:os';
import {join} from 'node:path';
import {ErrorCodes} from '../..';
import {absorbSocketErrors, loadDriver} from '../../internal';

describe('loadDriver', () => {
  let app: string;
  beforeEach(() => (app = mkdtempSync(join(tmpdir(), 'loopwire-driver-'))));
  afterEach(() => rmSync(app, {recursive: true}));
  const load = () => loadDriver('mqtt', createRequire(join(app, 'index.js')));

  function givenMqtt(manifest: object): void {
    const folder = join(app, 'node_modules/mqtt');
    mkdirSync(folder, {recursive: true});
    writeFileSync(join(folder, 'package.json'), JSON.stringify(manifest));
    writeFileSync(join(folder, 'index.js'), 'module.exports = "loaded"');
  }

  it('gives the install line for a missing driver', () => {
    expect(load).to.throw({
      code: ErrorCodes.MISSING_DRIVER,
      message: /npm install mqtt$/,
    });
  });

  for (const version of ['4.3.8', '5.9.1']) {
    it(`names ${version} as too old, with the line to run`, () => {
      givenMqtt({version});
      expect(load).to.throw({
        code: ErrorCodes.MISSING_DRIVER,
        message: `Found mqtt ${version}, but this server needs 5.10.0 or later. Run: npm install mqtt@5`,
      });
    });
  }

  for (const version of ['5.10.0', '5.100.0', '10.0.0']) {
    it(`loads ${version}`, () => {
      givenMqtt({version});
      expect(load()).to.equal('loaded');
    });
  }

  it('loads one that hides its manifest', () => {
    givenMqtt({version: '6.0.0', exports: './index.js'});
    expect(load()).to.equal('loaded');
  });
});

describe('absorbSocketErrors', () => {
  function givenConnected(members: object): void {
    const client = Object.assign(new EventEmitter(), members);
    absorbSocketErrors(client).emit('connect');
  }

  it("listens for the errors of the client's socket", () => {
    const stream = new EventEmitter();
    givenConnected({stream});
    expect(() => stream.emit('error', new Error('reset'))).to.not.throw();
  });

  it('names ioredis in a warning if the socket is not where it was', async () => {
    const warned = once(process, 'warning');
    givenConnected({stream: {}});
    const [{message}] = await warned;
    expect(message).to.match(/^In ioredis .+, Redis\.stream is not as/);
  });
});

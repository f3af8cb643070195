import {expect} from '@loopback/testlab';
import {
  answers,
  freePort,
  LOOPBACK,
  TestServer,
  waitFor,
} from '@loopwire/test-support';
import {execSync, spawnSync} from 'node:child_process';

describe('starting the devices example', () => {
  const script = require.resolve('../..');

  it('honours PORT and HOST, and prints curl lines that work', async () => {
    const port = await freePort();
    const url = `http://${LOOPBACK}:${port}`;
    const server = await new TestServer({
      url,
      port,
      command: process.execPath,
      args: [script],
      options: {env: {PORT: ` ${port} `, HOST: LOOPBACK, REDIS_URL: ''}},
      ready: () => answers(port),
    }).start();
    try {
      await waitFor(() => server.output.includes(`running at ${url}`));
      const [first, , second, notices] = server.output
        .match(/^ +curl (?!-N).*/gm)!
        .map(line =>
          execSync(line, {
            stdio: 'pipe',
            env: {PATH: process.env.PATH},
          }).toString(),
        );
      expect(first)
        .to.match(/fwd=miss/)
        .and.not.match(/Kettle/);
      expect(second).to.match(/fwd=miss[^]*Kettle/);
      expect(notices).to.match(/Kettle/);
      await waitFor(() => server.output.includes('/api/home/devices/POST/4'));
    } finally {
      await server.kill('SIGTERM');
    }
  });

  it('names a bad PORT', () => {
    const {status, stderr} = spawnSync(process.execPath, [script], {
      env: {PORT: 'http'},
    });
    expect(status).to.equal(1);
    expect(String(stderr)).to.match(
      /PORT must be a number up to 65535, not "http"/,
    );
  });
});

import {expect} from '@loopback/testlab';
import {execFile} from 'node:child_process';
import {promisify} from 'node:util';

describe("the check of a response's private members", () => {
  const HTTP = JSON.stringify(require.resolve('../../http'));

  /** Sends a prepared response three times, in a new process. */
  function sendAfter(change: string) {
    const script = `
      const http = require('node:http');
      ${change}
      const {PreparedResponse} = require(${HTTP});
      const prepared = new PreparedResponse(200, {'content-length': 2}, Buffer.from('ok'), 0);
      const server = http.createServer((_, response) => prepared.send(response));
      server.listen(0, '127.0.0.1', async () => {
        for (let round = 0; round < 3; round++) {
          const answer = await fetch('http://127.0.0.1:' + server.address().port);
          process.stdout.write(await answer.text());
        }
        server.close();
      });`;
    return promisify(execFile)(process.execPath, ['-e', script]);
  }

  it('passes on this version of Node', async () => {
    expect(await sendAfter('')).to.eql({stdout: 'okokok', stderr: ''});
  });

  it('warns once where Node differs, and the answers stay right', async () => {
    const {stdout, stderr} = await sendAfter(`
      const {prototype} = http.ServerResponse;
      const {writeHead} = prototype;
      prototype.writeHead = function (...args) {
        if (this.hasHead) throw new Error('The head is kept elsewhere');
        this.hasHead = true;
        return writeHead.apply(this, args);
      };`);
    expect(stdout).to.equal('okokok');
    expect(stderr.match(/In Node\.js \d+.*_header/g)).to.have.length(1);
  });
});

import {expect} from '@loopback/testlab';
import {execFile} from 'node:child_process';
import {promisify} from 'node:util';

describe('uninstrumented', () => {
  // A process of its own, because the SDK is global and is checked only once.
  async function warningsWith(provider: string): Promise<string> {
    const script = `
      require('@opentelemetry/api').trace.setGlobalTracerProvider(${provider});
      const {uninstrumented} = require('../../tracing');
      uninstrumented(() => uninstrumented(() => console.log('ran')));`;
    const {stdout, stderr} = await promisify(execFile)(
      process.execPath,
      ['-e', script],
      {cwd: __dirname},
    );
    expect(stdout).to.equal('ran\n');
    return stderr;
  }

  it("is silent with OpenTelemetry's own SDK", async () => {
    const provider = `new (require('@opentelemetry/sdk-trace-base').BasicTracerProvider)()`;
    expect(await warningsWith(provider)).to.equal('');
  }).timeout(20_000);

  it('warns once of an SDK that records all the same', async () => {
    const provider = `{getTracer: () => ({startSpan: () => ({isRecording: () => true})})}`;
    const warnings = await warningsWith(provider);
    expect(warnings.match(/In @opentelemetry\/core /g)).to.have.length(1);
  }).timeout(20_000);
});

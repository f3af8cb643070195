import {expect} from '@loopback/testlab';
import {AttemptRecord} from '../../deliveries/record';
import {nextDelay} from '../../service/delivery-worker';
import {readSettings} from '../../service/options';
import {retryAfterOf} from '../../webhooks/http-request';

describe('the delay before a retry', () => {
  const [MINUTE, HOUR] = [60_000, 3_600_000];
  const asked = (text: string): number => retryAfterOf({'retry-after': text});
  const defaults = readSettings({});
  const retried: AttemptRecord = {
    number: 1,
    startedAt: 0,
    duration: 0,
    retryAt: 1,
  };

  it('follows the default schedule with jitter, and then ends', () => {
    const hours = [2, 5, 10, 14, 20, 24].map(count => count * HOUR);
    [5000, 5 * MINUTE, 30 * MINUTE, ...hours].forEach((planned, count) => {
      const delays = Array.from({length: 20}, () =>
        nextDelay(defaults, Array(count).fill(retried)),
      );
      for (const delay of delays) {
        expect(delay).to.be.within(planned, Math.ceil(planned * 1.1));
      }
      expect(new Set(delays).size).to.be.above(1);
    });
    expect(nextDelay(defaults, Array(9).fill(retried), 1000)).to.be.undefined();
  });

  it('is at least what Retry-After asks, up to the cap', () => {
    const date = new Date(Date.now() + 30 * MINUTE).toUTCString();
    expect(nextDelay(defaults, [], asked(' 120 '))).to.equal(2 * MINUTE);
    expect(nextDelay(defaults, [], asked(date))).to.be.within(
      28 * MINUTE,
      30 * MINUTE,
    );
    expect(nextDelay(defaults, [], asked('9'.repeat(400)))).to.equal(HOUR);
    expect(
      nextDelay(readSettings({maxRetryAfter: 9}), [], asked('60')),
    ).to.equal(9000);
  });

  it('ignores a Retry-After that is shorter, past or malformed', () => {
    for (const header of ['1', '-5', '', 'soon', new Date(0).toUTCString()]) {
      expect(nextDelay(defaults, [], asked(header))).to.be.within(5000, 5500);
    }
  });

  it('is read from text, as an environment variable gives it', () => {
    expect(readSettings({retry: '0, 5 Mins'}).retry).to.eql([0, 5 * MINUTE]);
  });
});

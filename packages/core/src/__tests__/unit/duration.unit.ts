import {expect} from '@loopback/testlab';
import {Duration, ErrorCodes, parseDuration} from '../..';

describe('parseDuration', () => {
  const good: [Duration, number][] = [
    [0, 0],
    [60, 60_000],
    [0.25, 250],
    ['60', 60_000],
    ['1.5', 1500],
    ['250ms', 250],
    ['5mins', 300_000],
    ['1 Hour', 3_600_000],
    ['  2   DAYS\n', 172_800_000],
    ['\uFEFF30', 30_000],
    ['5\u00a0mins', 300_000],
    ['３０ｓ', 30_000],
    [0.0000001, 1],
  ];
  for (const [duration, millis] of good) {
    it(`reads ${JSON.stringify(duration)} as ${millis} ms`, () => {
      expect(parseDuration(duration)).to.equal(millis);
    });
  }

  it('refuses what is no duration', () => {
    const bad = [
      -1,
      NaN,
      Infinity,
      '',
      ' ',
      '-5s',
      'soon',
      '5 parsecs',
      '1,5s',
    ];
    for (const duration of [...bad, '1e3', '9'.repeat(200), null, {}, true]) {
      expect(() => parseDuration(duration as Duration)).to.throw({
        code: ErrorCodes.INVALID_DURATION,
      });
    }
  });

  it('names the bad value', () => {
    expect(() => parseDuration('soon')).to.throw(/"soon" is not a duration/);
  });
});

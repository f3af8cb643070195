import {expect, sinon} from '@loopback/testlab';
import {binaryOf, needs, waitFor} from '@loopwire/test-support';
import {Browser, chromium, Page} from 'playwright-core';
import {TokenStrategy} from '../../auth/token.strategy';
import {givenApplication, Running} from './test-helper';

describe('the home page of the devices example', () => {
  needs('chromium');
  let browser: Browser | undefined;
  let running: Running;
  let page: Page;
  let problems: string[];

  before(async () => {
    browser = await chromium.launch({
      executablePath: binaryOf('chromium'),
      args: ['--disable-quic'],
    });
  });
  after(() => browser?.close());

  beforeEach(async () => {
    running = await givenApplication({}, {verify: false});
    problems = [];
    page = await browser!.newPage({viewport: {width: 1100, height: 500}});
    page.on('pageerror', error => problems.push(error.message));
    page.on('request', request => {
      if (!request.url().startsWith(running.url)) problems.push(request.url());
    });
    await page.goto(running.url);
    await page.getByText('Listening').waitFor();
    await shows('#reads b', ['miss', 'hit']);
    await shows('#included b', ['miss', 'hit']);
  });
  afterEach(async () => {
    await page.close();
    await running.app.stop();
    expect(problems).to.eql([]);
  });

  const shows = (selector: string, texts: string[]) =>
    waitFor(async () =>
      expect(await page.locator(selector).allTextContents()).to.eql(texts),
    );

  async function rename(name: string) {
    await page.getByLabel('The receiver fails').uncheck();
    await page.getByLabel('Name').fill(name);
    await page.getByRole('button', {name: 'Save'}).click();
  }

  it('shows the miss, the event and the retried webhook, by keyboard alone', async () => {
    // Past the three links and the list of devices.
    for (let i = 0; i < 5; i++) await page.keyboard.press('Tab');
    await page.keyboard.type('Hall thermostat');
    await page.keyboard.press('Enter');

    await shows('#reads b', ['miss', 'hit', 'miss', 'hit']);
    const last = await page.locator('#reads li').last().textContent();
    expect(last).to.match(/Hall thermostat\d+\.\d ms$/);
    await shows('#events span', ['Device 1: Hall thermostat']);
    await shows('#webhooks b', ['failed', 'delivered']);
    await shows('#webhooks span', ['Attempt 1: 503', 'Attempt 2: 204']);

    // Past Save, its checkbox and "Read again".
    for (let i = 0; i < 4; i++) await page.keyboard.press('Tab');
    await page.keyboard.press('Enter');
    await shows('#owned b', ['miss', 'edge']);
    await page.keyboard.press('Tab');
    await page.keyboard.press('Enter');
    await shows('#included li:nth-child(4) span', ['1 reading']);
    // How the README's picture is made.
    if (process.env.SCREENSHOT)
      await page.screenshot({path: process.env.SCREENSHOT, fullPage: true});
  });

  it('calls a signed-in read an edge hit when no guard ran', async () => {
    const guard = sinon.spy(TokenStrategy.prototype, 'authenticate');
    try {
      await page.getByRole('button', {name: 'as the owner'}).click();
      await shows('#owned b', ['miss', 'edge']);
      await shows('#owned span', Array(2).fill('Thermostat, Door sensor'));
      expect(guard.callCount).to.equal(1);
    } finally {
      guard.restore();
    }
  });

  it('shows a new reading in the include, while the device alone still hits', async () => {
    await page.getByRole('button', {name: 'Add a reading'}).click();
    await shows('#included b', ['miss', 'hit', 'miss', 'hit']);
    const [none, one] = ['0 readings', '1 reading'];
    await shows('#included span', [none, none, one, one]);
    await page.getByRole('button', {name: 'Read again'}).click();
    await shows('#reads b', ['miss', 'hit', 'hit']);
  });

  it('delivers at once to a receiver that works', async () => {
    await rename('Kettle');
    await shows('#webhooks span', ['Attempt 1: 204']);
  });

  it('shows a name with HTML as text', async () => {
    const name = '<img src=x onerror="alert(1)"><i>x</i>';
    await rename(name);
    await shows('#events span', [`Device 1: ${name}`]);
    await shows('#device option:checked', [name]);
    await shows('#reads li:last-child span', [name]);
    expect(await page.locator('img, i').count()).to.equal(0);
  });

  it('fits a phone, with a long name too', async () => {
    await page.setViewportSize({width: 320, height: 640});
    await rename('W'.repeat(200));
    await shows('#events b', ['update']);
    expect(
      await page.evaluate('document.documentElement.scrollWidth'),
    ).to.equal(320);
  });

  it('says why a save failed', async () => {
    await page.route('**/devices/1', route => route.abort());
    await rename('Kettle');
    await page.getByRole('alert').getByText('That failed').waitFor();
    await shows('#webhooks b', []);
  });

  it('leads to the API explorer, which shows the callbacks', async () => {
    await page.getByRole('link', {name: 'API explorer'}).click();
    await page
      .locator('.opblock-summary-path[data-path="/devices/{id}/reports"]')
      .click();
    await page.getByText('Callbacks', {exact: true}).click();
    const callbacks = await page.locator('.callbacks-container').textContent();
    expect(callbacks).to.match(/report.*callbackUrl/);
  });
});

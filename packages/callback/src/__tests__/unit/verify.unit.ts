import {expect} from '@loopback/testlab';
import {Webhook} from 'standardwebhooks';
import {CallbackErrorCodes, verifyWebhook} from '../..';
import {SECRET, secretOf} from '../fixtures/receiver';

describe('verifyWebhook', () => {
  const other = secretOf('another secret, just as long, 32');
  const body = '{"name": "Größe 💡"}';
  const payload = {name: 'Größe 💡'};
  const refused = {code: CallbackErrorCodes.INVALID_SIGNATURE, statusCode: 401};

  it('accepts what the reference library signs, in any form', () => {
    const headers = signed(body);
    const shouted = Object.fromEntries(
      Object.entries(headers).map(([name, v]) => [name.toUpperCase(), [v]]),
    );
    for (const form of [headers, shouted, new Headers(headers)]) {
      expect(verifyWebhook(body, form, SECRET)).to.eql(payload);
      expect(verifyWebhook(Buffer.from(body), form, SECRET)).to.eql(payload);
    }
  });

  it('accepts any of several signatures and secrets', () => {
    const headers = signed(body);
    headers['webhook-signature'] =
      `v1a,abc v1,${'é'.repeat(44)} ${headers['webhook-signature']}`;
    expect(verifyWebhook(body, headers, [other, SECRET])).to.eql(payload);
  });

  it('gives the payload by its content type', () => {
    const verify = (text: string, type: string): unknown =>
      verifyWebhook(text, {...signed(text), 'content-type': type}, SECRET);
    expect(verify('\uFEFF[1]', 'Application/Event+JSON; a=b')).to.eql([1]);
    expect(verify('123', 'text/plain')).to.equal('123');
    expect(verify('ab', 'image/png')).to.eql(Buffer.from('ab'));
    expect(verify('', 'application/json')).to.be.undefined();
    expect(() => verify('{', 'application/json')).to.throw({statusCode: 400});
  });

  it('refuses another body, id or secret', () => {
    const headers = signed(body);
    const moved = {...headers, 'webhook-id': 'msg_2'};
    expect(() => verifyWebhook(`${body} `, headers, SECRET)).to.throw(refused);
    expect(() => verifyWebhook(body, moved, SECRET)).to.throw(refused);
    expect(() => verifyWebhook(body, headers, other)).to.throw(refused);
  });

  it('names a missing header', () => {
    for (const name of Object.keys(signed(body))) {
      expect(() =>
        verifyWebhook(body, {...signed(body), [name]: undefined}, SECRET),
      ).to.throw({...refused, message: `The ${name} header is missing`});
    }
  });

  it('refuses a timestamp outside the tolerance', () => {
    for (const offset of [-600_000, 600_000]) {
      const headers = signed(body, offset);
      expect(() => verifyWebhook(body, headers, SECRET)).to.throw(refused);
      expect(verifyWebhook(body, headers, SECRET, {tolerance: '1h'})).to.eql(
        payload,
      );
    }
  });

  it("explains the receiver's own mistakes", () => {
    const headers = signed(body);
    expect(() => verifyWebhook(payload as never, headers, SECRET)).to.throw(
      /x-parser/,
    );
    expect(() => verifyWebhook(body, headers, '')).to.throw(
      /"secret" is missing/,
    );
  });

  function signed(text: string, offset = 0): Record<string, string> {
    const at = new Date(Date.now() + offset);
    return {
      'webhook-id': 'msg_1',
      'webhook-timestamp': String(Math.floor(Number(at) / 1000)),
      'webhook-signature': new Webhook(SECRET).sign('msg_1', at, text),
    };
  }
});

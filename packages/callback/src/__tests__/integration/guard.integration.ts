import {expect} from '@loopback/testlab';
import {LOOPBACK} from '@loopwire/test-support';
import {CallbackErrorCodes} from '../..';
import {cleansUp} from '../fixtures/cleanup';
import {givenReceiver, Receiver, stubResolver} from '../fixtures/receiver';
import {deliveriesOnce, givenService, Watched} from '../fixtures/service';

// Were the guard to let one through, it would reach the test's own listener.
describe('the destination guard at an attempt', () => {
  const lookup = stubResolver({
    'inside.test': [LOOPBACK],
    localhost: [LOOPBACK],
  });
  let receiver: Receiver;
  cleansUp();
  beforeEach(async () => {
    receiver = await givenReceiver();
  });

  for (const host of [
    LOOPBACK,
    '127.1',
    '2130706433',
    '0x7f.0.0.1',
    '0177.0.0.1',
    '１２７．０．０．１',
    '[::ffff:127.0.0.1]',
    'LOCALHOST',
    'inside.test',
  ]) {
    it(`refuses ${host}, and does not retry`, async () => {
      const service = givenService({allow: [], lookup});
      await service.send({url: `http://${host}:${receiver.port}/`});
      await expectRefusal(service);
    });
  }

  for (const allow of [LOOPBACK, '127.0.0.0/8', ' Inside.TEST. ', '*.test']) {
    it(`connects with allow: "${allow}"`, async () => {
      const service = givenService({allow, lookup});
      await service.send({url: `http://inside.test:${receiver.port}/`});
      const [{headers}] = await receiver.received(1);
      expect(headers.host).to.equal(`inside.test:${receiver.port}`);
    });
  }

  it('checks the answer that the connection uses, at each attempt', async () => {
    const names: Record<string, string[]> = {};
    const service = givenService({
      allow: [],
      lookup: stubResolver(names),
      retry: ['1ms', '1ms'],
    });
    const url = `http://turns.test:${receiver.port}/`;
    await service.checkDestination(url);
    service.once('attempt', () => (names['turns.test'] = [LOOPBACK]));
    await service.send({url});
    await expectRefusal(service, 2);
  });

  async function expectRefusal(service: Watched, count = 1): Promise<void> {
    const [{attempts}] = await deliveriesOnce(service, 'dead');
    expect(attempts).to.have.length(count);
    expect(attempts[count - 1].error?.code).to.equal(
      CallbackErrorCodes.FORBIDDEN_TARGET,
    );
    expect(receiver.connections).to.equal(0);
  }
});

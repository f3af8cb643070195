import {expect, sinon} from '@loopback/testlab';
import {TokenStrategy} from '../../auth/token.strategy';
import {givenApplication, HIT, MISS, Running} from './test-helper';

describe("an owner's devices", () => {
  const PATH = '/owners/home/devices';
  let running: Running;
  let guard: sinon.SinonSpy;

  beforeEach(async () => {
    running = await givenApplication();
    guard = sinon.spy(TokenStrategy.prototype, 'authenticate');
  });
  afterEach(async () => {
    guard.restore();
    await running.app.stop();
  });

  async function signIn(ownerId: string) {
    const {body} = await running.client.post(`/owners/${ownerId}/tokens`);
    return {authorization: `Bearer ${body.token}`};
  }

  it('come from the edge for that owner, and are refused to anyone else', async () => {
    await running.app.stop();
    running = await givenApplication({}, {verify: false});
    const {client} = running;
    const [home, workshop] = [await signIn('home'), await signIn('workshop')];
    const {body} = await client
      .get(PATH)
      .set(home)
      .expect('cache-status', MISS);
    expect(body).to.have.length(2);
    await client
      .get(PATH)
      .set(home)
      .expect(200, body)
      .expect('cache-status', HIT);
    expect(guard.callCount).to.equal(1);

    await client.get(PATH).expect(401);
    await client
      .get(PATH)
      .set({authorization: `${home.authorization}x`})
      .expect(401);
    await client.get(PATH).set(workshop).expect(403);
  });

  it('are fresh after a write', async () => {
    const {client} = running;
    const home = await signIn('home');
    for (const status of [MISS, HIT]) {
      await client.get(PATH).set(home).expect('cache-status', status);
    }
    await client.patch('/devices/3').send({ownerId: 'home'}).expect(204);
    expect((await client.get(PATH).set(home)).body).to.have.length(3);
  });
});

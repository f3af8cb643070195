const {setTimeout: sleep} = require('node:timers/promises');

const DEVICES = 6;
const FOREIGN_DEVICES = 4;
// The example rolls back an owner's next device.
const DEVICES_PER_OWNER = 100;
// Longer than any fault, so that no write lands after a later one was sent.
const TIMEOUT_MS = 45_000;
const AFTER_ERROR_MS = 200;

/** Mixed load on both instances, and a second program that writes to their database. `calls` records every request and its outcome. */
class Load {
  calls = [];
  #loops = [];
  #running = true;
  #serial = 0;

  constructor({instances, kind, database}, receiverUrl) {
    this.rename = (id, name) => kind.rename(database.url, id, name);
    this.instances = instances;
    this.receiverUrl = receiverUrl;
  }

  async start() {
    const ids = [];
    for (let i = 0; i < DEVICES_PER_OWNER; i++) {
      const body = {name: '0', ownerId: 'drill'};
      ids.push(
        (
          await this.#call(
            {kind: 'create', instance: 0},
            'POST',
            '/devices',
            body,
          )
        ).body.id,
      );
    }
    // Readings write too, so they get a device of their own.
    const [sensor, ...devices] = ids.slice(0, DEVICES);

    for (const device of devices) {
      this.#repeat(250, version =>
        this.#call(
          {kind: 'write', instance: version % 2, device, version},
          'PATCH',
          `/devices/${device}`,
          {name: `${version}`},
        ),
      );
    }
    const foreign = ids.slice(DEVICES, DEVICES + FOREIGN_DEVICES);
    for (const device of foreign)
      this.#repeat(400, version => this.#writeDirectly(device, version));
    const all = [...devices, ...foreign];
    for (const instance of [0, 1]) {
      this.#repeat(5, turn => {
        const device = all[turn % all.length];
        return this.#call(
          {kind: 'read', instance, device},
          'GET',
          `/devices/${device}`,
        );
      });
      this.#repeat(50, () => {
        const value = ++this.#serial;
        return this.#call(
          {kind: 'reading', instance, value},
          'POST',
          `/devices/${sensor}/readings`,
          {value},
        );
      });
      this.#repeat(50, () => {
        const value = ++this.#serial;
        const callbackUrl = `${this.receiverUrl}/${value}`;
        return this.#call(
          {kind: 'report', instance, value},
          'POST',
          `/devices/${sensor}/reports`,
          {callbackUrl},
        );
      });
      this.#repeat(50, turn =>
        this.register(instance, turn % 4 ? 'registration' : 'refusal'),
      );
    }
  }

  /** Creates a device, which sends a message and a webhook. A `refusal` is rolled back. */
  register(instance, kind = 'registration') {
    const value = ++this.#serial;
    return this.#call(
      {kind, instance, value},
      'POST',
      `/devices?callbackUrl=${this.receiverUrl}/${value}`,
      {
        name: `new ${value}`,
        ownerId: kind === 'refusal' ? 'drill' : `owner${value}`,
      },
    );
  }

  async stop() {
    this.#running = false;
    await Promise.all(this.#loops);
  }

  #repeat(pause, send) {
    const loop = async () => {
      for (let turn = 1; this.#running; turn++) {
        const {status} = await send(turn);
        await sleep(status ? pause : AFTER_ERROR_MS);
      }
    };
    this.#loops.push(loop());
  }

  async #writeDirectly(device, version) {
    const call = {
      kind: 'foreign write',
      device,
      version,
      sent: performance.now(),
    };
    try {
      await this.rename(device, `${version}`);
      call.status = 200;
    } catch (error) {
      Object.assign(call, {status: 500, error: error.message});
    }
    call.ended = performance.now();
    this.calls.push(call);

    return call;
  }

  async #call(details, method, path, body) {
    const call = {...details, sent: performance.now()};
    try {
      const response = await fetch(this.instances[call.instance].url + path, {
        method,
        headers: body && {'content-type': 'application/json'},
        body: body && JSON.stringify(body),
        signal: AbortSignal.timeout(TIMEOUT_MS),
      });
      const text = await response.text();
      call.body = text ? JSON.parse(text) : undefined;
      call.status = response.status;
      call.hit = response.headers.get('cache-status') === 'loopwire; hit';
    } catch (error) {
      call.error = error.cause?.code ?? error.message;
    }
    call.ended = performance.now();
    this.calls.push(call);
    return call;
  }
}

module.exports = {Load};

/** How long a measurement is trusted. */
const VALID_MS = 60_000;
/** A larger step of our own clock means that it was set. */
const JUMP_MS = 100;

/** The database's clock, which is the only one that all instances share. */
export class DatabaseClock {
  /** How many milliseconds it is ahead of ours. It is 0 until it is measured. */
  skew = 0;
  private measured = {at: -Infinity, origin: 0};

  /** Measures `skew`, unless that is recent and our clock was not set since. */
  async update(readMillis: () => Promise<number>): Promise<void> {
    const [at, sent] = [performance.now(), Date.now()];
    const origin = sent - at;
    const jumped = Math.abs(origin - this.measured.origin) > JUMP_MS;
    if (!jumped && at - this.measured.at < VALID_MS) return;
    // The database read its clock at some time during the round trip.
    const most = Math.ceil((await readMillis()) - sent);
    const least = Math.floor(most - (performance.now() - at)) - 2;
    // Keep the old figure while it may be right, so that a message's time is stable.
    if (this.skew < least || this.skew > most) {
      this.skew = Math.min(Math.max(0, least), most);
    }
    this.measured = {at, origin};
  }
}

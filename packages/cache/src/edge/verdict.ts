import type {History} from '../stores/memory/history';

/** Matches what may be the middle one of a JWT's three parts. */
const JWT_PAYLOAD = /(?<=\.)[\w-]{8,}(?=\.)/g;

/**
 * A remembered decision of the guards to let a request through. It is valid until it
 * expires or one of its tags is invalidated.
 */
export class Verdict {
  constructor(
    readonly until: number,
    private readonly history: History,
    /** The version of the history up to which the tags are known to be unchanged. */
    private checkedVersion: number,
    /** What the guards depend on. */
    readonly tags: readonly string[],
  ) {}

  get isPermanent(): boolean {
    return this.until === Infinity && this.tags.length === 0;
  }

  isValid(): boolean {
    if (Date.now() >= this.until) return false;
    const {history, tags} = this;
    if (this.checkedVersion === history.version || tags.length === 0)
      return true;
    if (history.changed(this.checkedVersion, '', tags)) return false;
    this.checkedVersion = history.version;
    return true;
  }
}

/** Gives the time at which the first of a text's JWTs expires. It verifies none. */
export function jwtExpiryIn(text: string): number {
  let first = Infinity;
  for (const [payload] of text.matchAll(JWT_PAYLOAD)) {
    const json = Buffer.from(payload, 'base64url').toString();
    if (!json.includes('"exp"')) continue;
    try {
      const exp = Number(JSON.parse(json).exp) * 1000;
      if (exp < first) first = exp;
    } catch {
      // The text only looked like a JWT.
    }
  }
  return first;
}

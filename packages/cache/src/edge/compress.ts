import {promisify} from 'node:util';
import {brotliCompress, constants, gzip} from 'node:zlib';

export type Coding = 'br' | 'gzip';

/** Below this, compression saves less than a packet. */
export const MIN_COMPRESSED_BYTES = 1024;

// Quality 11, the default, takes about a hundred times as long.
const BROTLI_QUALITY = 5;

/** Follows RFC 9110, section 12.5.3. Brotli wins a tie, because it is smaller. */
export function chooseCoding(acceptEncoding: string): Coding | undefined {
  const weights = new Map<string, number>();
  for (const member of acceptEncoding.toLowerCase().split(',')) {
    const [name, parameter = ''] = member.split(';');
    const weight = /^\s*q\s*=(.*)$/.exec(parameter);
    weights.set(name.trim(), weight ? Number(weight[1]) || 0 : 1);
  }
  const weightOf = (name: string): number =>
    weights.get(name) ?? weights.get('*') ?? 0;
  const best = weightOf('br') >= weightOf('gzip') ? 'br' : 'gzip';
  const weight = weightOf(best);
  return weight > 0 && weight >= (weights.get('identity') ?? 0)
    ? best
    : undefined;
}

/** A response's body. It is compressed once for each coding that is asked for. */
export class Body {
  private readonly coded: Partial<Record<Coding, Buffer | Promise<Buffer>>> =
    {};

  constructor(readonly bytes: Buffer) {}

  /** Gives `bytes` itself where the coding would be no smaller. */
  in(coding: Coding): Buffer | Promise<Buffer> {
    const {bytes} = this;
    return (this.coded[coding] ??= compress(bytes, coding)
      .catch(() => bytes)
      .then(
        result =>
          (this.coded[coding] = result.length < bytes.length ? result : bytes),
      ));
  }
}

function compress(bytes: Buffer, coding: Coding): Promise<Buffer> {
  if (coding === 'gzip') return promisify(gzip)(bytes);
  return promisify(brotliCompress)(bytes, {
    params: {
      [constants.BROTLI_PARAM_QUALITY]: BROTLI_QUALITY,
      [constants.BROTLI_PARAM_SIZE_HINT]: bytes.length,
    },
  });
}

const PREFIX = 'lw1:';

/** For back ends that keep JSON or text, where bytes would not survive. */
export function toText(bytes: Buffer): string {
  return PREFIX + bytes.toString('base64');
}

/** Anything but our own text gives bytes that read as a damaged record. */
export function fromText(text: unknown): Buffer {
  return typeof text === 'string' && text.startsWith(PREFIX)
    ? Buffer.from(text.slice(PREFIX.length), 'base64')
    : Buffer.alloc(0);
}

// This many bytes can safely be the arguments of one call.
const CHUNK = 8192;

export function isBuffer(_value: unknown): boolean {
  return false;
}

export function bufferOver(memory: ArrayBuffer): Uint8Array {
  return new Uint8Array(memory);
}

export function concatBytes(parts: Uint8Array[]): Uint8Array {
  const all = new Uint8Array(parts.reduce((sum, {length}) => sum + length, 0));
  let at = 0;
  for (const part of parts) {
    all.set(part, at);
    at += part.length;
  }
  return all;
}

export function encodeUtf8(text: string): Uint8Array {
  return new TextEncoder().encode(text);
}

export function decodeUtf8(bytes: Uint8Array): string {
  return new TextDecoder().decode(bytes);
}

export function toBase64(bytes: Uint8Array): string {
  let text = '';
  for (let at = 0; at < bytes.length; at += CHUNK) {
    text += String.fromCharCode(...bytes.subarray(at, at + CHUNK));
  }
  return btoa(text);
}

export function fromBase64(base64: string): Uint8Array {
  try {
    const text = atob(base64);
    return new Uint8Array(text.length).map((_byte, at) => text.charCodeAt(at));
  } catch {
    return new Uint8Array();
  }
}

export function isAscii(text: string): boolean {
  return !/[\x80-\uffff]/.test(text);
}

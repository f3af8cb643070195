import {bufferOver, isBuffer, types} from '../../platform';

const KINDS = new Map<string, (memory: ArrayBuffer) => object>([
  ['Buffer', bufferOver],
  ['ArrayBuffer', memory => memory],
  ...[
    Uint8Array,
    Uint8ClampedArray,
    Uint16Array,
    Uint32Array,
    Int8Array,
    Int16Array,
    Int32Array,
    Float32Array,
    Float64Array,
    BigInt64Array,
    BigUint64Array,
  ].map(
    (type: new (memory: ArrayBuffer) => object) =>
      [type.name, (memory: ArrayBuffer) => new type(memory)] as const,
  ),
]);

/** Gives the name of a binary value's type, or `undefined` for any other value. */
export function kindOfBytes(value: object): string | undefined {
  if (isBuffer(value)) return 'Buffer';
  if (!ArrayBuffer.isView(value) && !types.isArrayBuffer(value)) return;
  const kind = (value as Uint8Array)[Symbol.toStringTag];
  return KINDS.has(kind) ? kind : undefined;
}

export function bytesOf(value: object): Uint8Array {
  return ArrayBuffer.isView(value)
    ? new Uint8Array(value.buffer, value.byteOffset, value.byteLength)
    : new Uint8Array(value as ArrayBuffer);
}

/** Copies to memory of its own: a slice would keep all of its source alive. */
export function fromBytes(kind: string, bytes: Uint8Array): object {
  const create = KINDS.get(kind);
  if (!create) throw new Error('it holds a type that is not known');
  return create(new Uint8Array(bytes).buffer as ArrayBuffer);
}

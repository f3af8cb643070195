import {decodeTopicLevel as percentDecode} from '@loopwire/core';
import {definitionsIn, subschemasOf} from '../schemas/subschemas';
import {JsonSchema} from '../schemas/types';

/** Follows the `$ref`s inside one schema. */
export class References {
  private readonly components: object;
  private readonly byId = new Map<string, JsonSchema>();
  private readonly fingerprints = new Map<JsonSchema, string>();

  /** `components` are those of an OpenAPI document. */
  constructor(
    private readonly root: JsonSchema,
    components: Record<string, JsonSchema> = {},
    /** Is set when it describes the body of a route's request or response. */
    readonly side?: 'request' | 'response',
  ) {
    for (const each of subschemasOf(root)) {
      if (typeof each.$id === 'string') this.byId.set(each.$id, each);
    }
    this.components = {schemas: {...components, ...definitionsIn(root)}};
  }

  /** Follows a `$ref`. One to another document gives `undefined`. */
  targetOf({$ref}: JsonSchema): JsonSchema | undefined {
    if (typeof $ref !== 'string') return undefined;
    if (this.byId.has($ref)) return this.byId.get($ref);
    const [id, pointer = ''] = $ref.split('#');
    const keys = pointer.split('/').slice(1).map(unescapeKey);
    const base = id ? this.byId.get(id) : this.root;
    const outside = id ? undefined : {components: this.components};
    return at(base, keys) ?? at(outside, keys);
  }

  /** Returns equal text for schemas that are alike, with all they refer to. */
  fingerprintOf(schema: JsonSchema): string {
    let text = this.fingerprints.get(schema) ?? '';
    if (text) return text;
    const reached = new Map([[schema, 0]]);
    const numberOf = ($ref: string): unknown => {
      const target = this.targetOf({$ref});
      if (!target) return $ref;
      if (!reached.has(target)) reached.set(target, reached.size);
      return reached.get(target);
    };
    for (const each of reached.keys()) {
      text += JSON.stringify(each, (key, value) =>
        key === '$ref' && typeof value === 'string' ? numberOf(value) : value,
      );
    }
    this.fingerprints.set(schema, text);
    return text;
  }
}

// RFC 6901, sections 4 and 6
function unescapeKey(key: string): string {
  return percentDecode(key).replaceAll('~1', '/').replaceAll('~0', '~');
}

function at(from: unknown, keys: string[]): JsonSchema | undefined {
  const found = keys.reduce((parent, key) => Object(parent)[key], from);
  return typeof found === 'object' && found ? found : undefined;
}

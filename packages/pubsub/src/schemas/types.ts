// The parts of LoopBack and Ajv that are read here. They are named by shape, so
// that the service imports neither.

// eslint-disable-next-line @typescript-eslint/no-explicit-any
export type JsonSchema = Record<string, any>;

export interface Property {
  type?: unknown;
  itemType?: unknown;
  required?: boolean;
  hidden?: boolean;
  description?: string;
  jsonSchema?: JsonSchema;
}

export interface ModelClass {
  new (data?: object): object;
  definition: {
    properties: Record<string, Property>;
    relations?: Record<string, {targetsMany: boolean; target: unknown}>;
    settings: {strict?: unknown; hiddenProperties?: unknown};
  };
}

export interface AjvError {
  instancePath: string;
  schemaPath?: string;
  keyword: string;
  message?: string;
  params: Record<string, unknown>;
}

export interface Validate {
  (value: unknown): unknown;
  errors?: AjvError[] | null;
}

export interface Ajv {
  opts: {
    ajvErrorTransformer?(errors: AjvError[]): AjvError[];
    prohibitedKeys?: string[];
  };
  RULES: {keywords: Record<string, unknown>};
  addKeyword(name: string): unknown;
  removeSchema(id: string): unknown;
  compile(schema: object): Validate;
}

// Checks of a decorator's arguments, which run when the application starts.
import {getControllerSpec, OperationObject} from '@loopback/rest';
import {ErrorCodes, LoopwireError, Template} from '@loopwire/core';
import {show} from '@loopwire/core/internal';
import {DecoratedMethod} from '@loopwire/core/loopback';
import {Capabilities, PubSubService} from '../service';

const CAPABILITY_OF_OPTION: Record<string, keyof Capabilities> = {
  contentType: 'headers',
  durable: 'durable',
  group: 'groups',
  headers: 'headers',
  mandatory: 'mandatory',
  orderBy: 'ordering',
  qos: 'qos',
  retain: 'retain',
  since: 'replay',
};

/** Refuses a first argument that is not text, such as a function or the options. */
export function checkIsText(kind: 'topic' | 'filter', given: unknown): void {
  if (typeof given === 'string') return;
  throw new LoopwireError(
    ErrorCodes.INVALID_OPTION,
    `the first argument must be the ${kind} as text, not ${show(given)}`,
  );
}

/** Refuses an option that the topic's engine would refuse at each use. */
export function checkCapabilities(
  service: PubSubService,
  topic: string,
  options: object = {},
): void {
  const capabilities = service.capabilities(topic);
  for (const [option, value] of Object.entries(options)) {
    const capability = CAPABILITY_OF_OPTION[option];
    if (value === undefined || value === false) continue;
    if (!capability || capabilities[capability]) continue;
    throw new LoopwireError(
      ErrorCodes.UNSUPPORTED,
      `option "${option}" needs the capability "${capability}", which this topic's engine lacks`,
    );
  }
}

/** Refuses a `$request.path.name` that the method's own route does not have. */
export function checkPathParameters(
  {target, method}: DecoratedMethod<unknown>,
  {expressions}: Template,
): void {
  for (const expression of expressions) {
    if (!('name' in expression) || expression.location !== 'path') continue;
    const paths = routesOf(target, method).map(({path}) => path);
    if (paths.length === 0) continue;
    if (paths.some(path => path.includes(`{${expression.name}}`))) continue;
    throw new LoopwireError(
      ErrorCodes.INVALID_OPTION,
      `${expression.text} names no parameter of ${paths[0]}`,
    );
  }
}

/** Lists the routes that a controller's method serves. */
export function routesOf(
  controller: Function,
  method: string,
): {path: string; operation: OperationObject}[] {
  const {basePath = '', paths} = getControllerSpec(controller);
  return Object.entries(paths).flatMap(([path, verbs]) =>
    Object.values<OperationObject>(verbs)
      .filter(operation => operation?.['x-operation-name'] === method)
      .map(operation => ({path: basePath + path, operation})),
  );
}

/** Fills a template with a harmless value, so that it can be checked as a topic. */
export function sampleOf(template: Template): string {
  return template.parts
    .map(part => (typeof part === 'string' ? part : 'x'))
    .join('');
}

import {Context} from '@loopback/core';
import {OperationObject, RestBindings} from '@loopback/rest';
import {ErrorCodes, LoopwireError} from '@loopwire/core';
import {CallbackMetadata} from '../types';

const VERB = /^(?:get|put|post|delete|options|head|patch)$/;
const LOCAL_REFERENCE = '#/components/callbacks/';

/** The operations of an OpenAPI `paths` or callback object. */
export function operationsOf(
  paths: object,
): {path: string; verb: string; operation: OperationObject}[] {
  return Object.entries(paths)
    .filter(([path]) => !path.startsWith('x-'))
    .flatMap(([path, item]) =>
      Object.entries<OperationObject>(item ?? {})
        .filter(([verb]) => VERB.test(verb))
        .map(([verb, operation]) => ({path, verb, operation})),
    );
}

/** The callbacks in an operation's own spec, as if they were decorators. */
export function declaredCallbacks(
  operation: OperationObject,
  server: Context,
): CallbackMetadata[] {
  return Object.entries(operation.callbacks ?? {}).flatMap(([name, given]) =>
    operationsOf(given.$ref ? dereference(given.$ref, server) : given).map(
      ({path, verb}) => ({name, expression: path, method: verb}),
    ),
  );
}

function dereference(reference: string, server: Context): object {
  const name = reference.replace(LOCAL_REFERENCE, '');
  const found =
    server.getSync(RestBindings.HANDLER).getApiComponents()?.callbacks?.[
      name
    ] ?? server.getSync(RestBindings.API_SPEC).components?.callbacks?.[name];
  if (found && !found.$ref) return found;
  throw new LoopwireError(
    ErrorCodes.INVALID_OPTION,
    `the callback ${reference} is not defined under ${LOCAL_REFERENCE}`,
  );
}

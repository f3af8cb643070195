import {getControllerSpec, OperationObject} from '@loopback/rest';
import {ErrorCodes, LoopwireError, Template} from '@loopwire/core';
import {DecoratedMethod} from '@loopwire/core/loopback';

/** Refuses a `$request.path.name` that the method's own route does not have. */
export function checkPathParameters(
  {target, method}: DecoratedMethod<unknown>,
  {expressions}: Template,
): void {
  for (const expression of expressions) {
    if (!('name' in expression) || expression.location !== 'path') continue;
    const paths = pathsOf(target, method);
    if (paths.length === 0) continue;
    if (paths.some(path => path.includes(`{${expression.name}}`))) continue;
    throw new LoopwireError(
      ErrorCodes.INVALID_OPTION,
      `${expression.text} names no parameter of ${paths[0]}`,
    );
  }
}

function pathsOf(controller: Function, method: string): string[] {
  const {basePath = '', paths} = getControllerSpec(controller);
  return Object.keys(paths)
    .filter(path =>
      Object.values<OperationObject>(paths[path]).some(
        operation => operation?.['x-operation-name'] === method,
      ),
    )
    .map(path => basePath + path);
}

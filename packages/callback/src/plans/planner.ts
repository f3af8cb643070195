import {Context, MetadataInspector} from '@loopback/core';
import {OperationObject, RestBindings} from '@loopback/rest';
import {ErrorCodes, LoopwireError} from '@loopwire/core';
import {within} from '@loopwire/core/internal';
import {ALL_CALLBACKS, keys} from '../keys';
import {CallbackMetadata} from '../types';
import {compilePlan, Plan} from './plan';

const VERB = /^(?:get|put|post|delete|options|head|patch)$/;
const LOCAL_REFERENCE = '#/components/callbacks/';

export const PLANNER = keys.key<Planner>('planner');

/** Compiles each of an application's callbacks into a `Plan`, once. */
export class Planner {
  private readonly plans = new WeakMap<CallbackMetadata, Plan>();
  private readonly declared = new WeakMap<OperationObject, Plan[]>();

  constructor(private readonly hasOwnStrategy: () => boolean) {}

  ofMetadata(metadata: CallbackMetadata, label: string): Plan {
    let plan = this.plans.get(metadata);
    if (!plan) {
      plan = compilePlan(metadata, label, this.hasOwnStrategy());
      this.plans.set(metadata, plan);
    }
    return plan;
  }

  /** `target` is an instance or a prototype. */
  ofMethod(target: object, method: string): Plan[] {
    const all = MetadataInspector.getMethodMetadata(
      ALL_CALLBACKS,
      target,
      method,
    );
    const label = `${target.constructor.name}.${method}`;
    return all?.map(metadata => this.ofMetadata(metadata, label)) ?? [];
  }

  /** The callbacks that an operation's own spec declares. */
  ofOperation(operation: OperationObject, server: Context): Plan[] {
    let plans = this.declared.get(operation);
    if (!plans) {
      const label = operation['x-controller-name']
        ? `${operation['x-controller-name']}.${operation['x-operation-name']}`
        : (operation.operationId ?? 'a route');
      plans = within(label, () => declaredCallbacks(operation, server)).map(
        metadata => compilePlan(metadata, label),
      );
      this.declared.set(operation, plans);
    }
    return plans;
  }
}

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
function declaredCallbacks(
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

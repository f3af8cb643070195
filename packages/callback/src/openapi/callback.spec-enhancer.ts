import {Context, inject, injectable} from '@loopback/core';
import {
  asSpecEnhancer,
  CallbackObject,
  OASEnhancer,
  OpenApiSpec,
  OperationObject,
} from '@loopback/rest';
import {findDecoratedMethods} from '@loopwire/core/loopback';
import {ALL_CALLBACKS} from '../keys';
import {Plan} from '../plans/plan';
import {PLANNER} from '../plans/planner';
import {operationsOf} from './declared';
import {describeCallback} from './describe';

/** Puts each `@callback` under its operation's `callbacks`. */
@injectable(asSpecEnhancer)
export class CallbackSpecEnhancer implements OASEnhancer {
  readonly name = 'loopwire-callbacks';

  constructor(@inject.context() private readonly context: Context) {}

  modifySpec(spec: OpenApiSpec): OpenApiSpec {
    const planner = this.context.getSync(PLANNER);
    const operations = operationsOf(spec.paths ?? {});
    const decorated = findDecoratedMethods(this.context, ALL_CALLBACKS);
    for (const {target, method} of decorated) {
      const own = operations.filter(
        ({operation}) =>
          operation['x-controller-name'] === target.name &&
          operation['x-operation-name'] === method,
      );
      for (const plan of planner.ofMethod(target.prototype, method)) {
        const {parent} = plan.metadata;
        const named = operations.filter(
          ({path, verb}) =>
            path === parent?.path && verb === parent.method?.toLowerCase(),
        );
        for (const {operation} of own.length > 0 ? own : named) {
          addCallback(operation, plan, spec);
        }
      }
    }
    return spec;
  }
}

// Whatever the operation's own spec says about a callback is kept.
function addCallback(
  operation: OperationObject,
  plan: Plan,
  spec: OpenApiSpec,
): void {
  const named = ((operation.callbacks ??= {})[plan.name] ??= {});
  if (named.$ref) return;
  const item = ((named as CallbackObject)[plan.target.template.text] ??= {});
  item[plan.method] ??= describeCallback(plan, operation, spec);
}

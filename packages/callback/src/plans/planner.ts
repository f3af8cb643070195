import {Context, MetadataInspector} from '@loopback/core';
import {OperationObject} from '@loopback/rest';
import {within} from '@loopwire/core/internal';
import {ALL_CALLBACKS, keys} from '../keys';
import {declaredCallbacks} from '../openapi/declared';
import {CallbackMetadata} from '../types';
import {compilePlan, Plan} from './plan';

export const PLANNER = keys.key<Planner>('planner');

/** Compiles each of an application's callbacks into a `Plan`, once. */
export class Planner {
  private readonly plans = new WeakMap<CallbackMetadata, Plan>();
  private readonly declared = new WeakMap<OperationObject, Plan[]>();

  constructor(private readonly hasOwnStrategy: () => boolean) {}

  of(metadata: CallbackMetadata, label: string): Plan {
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
    return all?.map(metadata => this.of(metadata, label)) ?? [];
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

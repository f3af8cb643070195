import {Context, inject, injectable} from '@loopback/core';
import {
  asSpecEnhancer,
  OASEnhancer,
  OpenApiSpec,
  OperationObject,
  ParameterObject,
  ResponseObject,
} from '@loopback/rest';
import {EVENT_STREAM_TYPE} from '@loopwire/core/http';
import {findDecoratedMethods} from '@loopwire/core/loopback';
import {EVENT_STREAM_KEY} from './plan';

/** Describes each `@eventStream` route in the OpenAPI document. */
@injectable(asSpecEnhancer)
export class EventStreamSpecEnhancer implements OASEnhancer {
  readonly name = 'loopwire-event-streams';

  constructor(@inject.context() private readonly context: Context) {}

  modifySpec(spec: OpenApiSpec): OpenApiSpec {
    const filters = new Map(
      findDecoratedMethods(this.context, EVENT_STREAM_KEY).map(
        ({label, metadata}) => [label, metadata[0].filter],
      ),
    );
    for (const path of Object.values(spec.paths)) {
      for (const operation of Object.values<OperationObject>(path)) {
        const filter = filters.get(
          `${operation?.['x-controller-name']}.${operation?.['x-operation-name']}`,
        );
        if (filter !== undefined) describeStream(operation, filter);
      }
    }
    return spec;
  }
}

function describeStream(operation: OperationObject, filter: string): void {
  const given: Partial<ResponseObject> = operation.responses?.[200] ?? {};
  // LoopBack's default description speaks of a return value, which is not sent.
  const described = !/^(?:Return value of |$)/.test(given.description ?? '');
  if (!given.$ref) {
    const response: ResponseObject = {
      ...given,
      description: described
        ? given.description!
        : `Server-Sent Events for the topics \`${filter}\``,
      content: {
        [EVENT_STREAM_TYPE]: given.content?.[EVENT_STREAM_TYPE] ?? {
          schema: {type: 'string'},
        },
      },
    };
    operation.responses = {...operation.responses, 200: response};
  }
  const parameters = (operation.parameters ?? []) as ParameterObject[];
  if (parameters.some(({name}) => name?.toLowerCase() === 'last-event-id')) {
    return;
  }
  operation.parameters = [
    ...parameters,
    {
      name: 'Last-Event-ID',
      in: 'header',
      description: 'The id of the last event received, to resume after it',
      schema: {type: 'string'},
    },
  ];
}

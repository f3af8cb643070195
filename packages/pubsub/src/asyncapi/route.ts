import {Application} from '@loopback/core';
import {OperationObject, RestServer} from '@loopback/rest';
import {invalidOption, within} from '@loopwire/core/internal';
import {findServers} from '@loopwire/core/loopback';
import {buildDocument} from './document';
import {AsyncApiSettings} from './options';

const SPEC: OperationObject = {
  'x-visibility': 'undocumented',
  responses: {200: {description: 'The AsyncAPI document'}},
};

// This is a controller because LoopBack's authentication skips other routes.
class AsyncApiController {
  constructor(readonly getDocument: () => Promise<object>) {}
}

/** Serves the document as a route, so that the sequence's guards apply to it. */
export async function serveAsyncApi(
  app: Application,
  {path, info}: AsyncApiSettings,
): Promise<void> {
  const servers = await findServers(app, RestServer);
  if (servers.size === 0) {
    within('PubSubComponent', () => {
      throw invalidOption('asyncApi', 'needs a REST server');
    });
  }
  for (const server of servers.values()) {
    const controller = new AsyncApiController(async () =>
      buildDocument(app, await server.getApiSpec(), info),
    );
    server.route(
      'get',
      path,
      SPEC,
      AsyncApiController,
      () => controller,
      'getDocument',
    );
  }
}

import {Application} from '@loopback/core';
import {OperationObject, RestServer} from '@loopback/rest';
import {invalidOption, is, Rule, within} from '@loopwire/core/internal';
import {findServers} from '@loopwire/core/loopback';
import {buildDocument} from './document';

const DEFAULT_PATH = '/asyncapi.json';

const pathRule = is.rule('a path such as "/asyncapi.json"', value => {
  const text = typeof value === 'string' ? value.trim() : '';
  return /^(?:\/[\w.~-]+)+$/.test(text) ? text : undefined;
});
const url = is.rule('a URL', value =>
  typeof value === 'string' && URL.canParse(value)
    ? new URL(value).href
    : undefined,
);

const licenseShape = is.shape({name: is.text, url});
const license: Rule<object> = (value, name) => {
  const read = licenseShape(value, name);
  if (read.name) return read;
  throw invalidOption(`${name}.name`, 'is missing');
};

const shape = is.shape({
  path: pathRule,
  info: is.shape({
    title: is.text,
    version: is.text,
    description: is.text,
    termsOfService: url,
    contact: is.shape({name: is.text, url, email: is.text}),
    license,
  }),
});

type AsyncApiSettings = {path: string; info?: object};

export function asyncApiRule(
  value: unknown,
  name: string,
): AsyncApiSettings | undefined {
  if (typeof value === 'object') {
    return {path: DEFAULT_PATH, ...shape(value, name)};
  }
  return is.flag(value, name) ? {path: DEFAULT_PATH} : undefined;
}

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

import {getMiddlewareContext, Request, RequestContext} from '@loopback/rest';
import {appCacheOf} from '../app-cache';
import {CachedCall, inputRulesOf, skip, upcomingCall} from '../http/route-call';
import {InputValues} from '../inputs/input-values';
import {creationOf} from '../inputs/instances';
import {InputRules} from '../inputs/rules';
import {BoundValue, valueOf} from '../inputs/values';
import {shortDigestOf} from '../service/names';
import {CacheStrategy, PathCacheStrategy} from '../types';
import {inputsReadBy} from './dispatch';

/**
 * Adapts a strategy whose `check` and `set` take a path instead of a request.
 *
 * The strategy is given the path and query. Where the response depends on the
 * caller or on other inputs, `#` and their hash follow, which keeps callers apart.
 *
 * @returns The strategy to bind to `CacheBindings.CACHE_STRATEGY`.
 */
export function pathStrategy(strategy: PathCacheStrategy): CacheStrategy {
  return {
    async check(request) {
      const path = await pathOf(request);
      return path === undefined ? undefined : strategy.check(path);
    },
    async set(request, result) {
      const path = await pathOf(request);
      if (path !== undefined) await strategy.set(path, result);
    },
  };
}

async function pathOf(request: Request): Promise<string | undefined> {
  // A client's own "#" must not pass for the separator.
  const path = request.url.replaceAll('#', '%23');
  const http = getMiddlewareContext<RequestContext>(request);
  const app = http && appCacheOf(http);
  if (!app) return path;
  const server = app.serverOf(http);
  await server.ready();
  const call = upcomingCall(http);
  const inputs = call
    ? inputsOf(call)
    : callerInputsOf(http, server.credentials);
  await inputs.settled();
  if (inputs.problem) return void (call && skip(call, inputs.problem));
  for (const [name, text] of inputs.texts) if (!text) inputs.texts.delete(name);
  return inputs.texts.size > 0 ? `${path}#${shortDigestOf(`${inputs}`)}` : path;
}

function inputsOf(call: CachedCall): InputValues {
  const {http, method} = call;
  const inputs = InputValues.always(inputRulesOf(call), http);
  for (const name of inputsReadBy(method)) {
    const value = name.startsWith('binding:') && valueOf(name, http);
    // Skip an instance that was made for the controller. It exists at `set` but not
    // at `check`, so the two paths would differ.
    const isMadeForController =
      value instanceof BoundValue &&
      !value.isOwn &&
      !creationOf(value.binding, http)?.exposed;
    if (!isMadeForController) inputs.add(name);
  }
  return inputs;
}

// A strategy may also cache routes that have no decorator.
function callerInputsOf(
  http: RequestContext,
  credentials: string[],
): InputValues {
  const rules = new InputRules({
    scope: 'user',
    ignore: [],
    declared: [],
    credentials,
    isRoute: true,
    hasKey: false,
  });
  return InputValues.always(rules, http);
}

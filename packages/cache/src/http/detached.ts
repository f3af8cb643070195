import {CoreBindings, invokeMethod} from '@loopback/core';
import {Request, RequestContext, Response} from '@loopback/rest';
import {ServerResponse} from 'node:http';
import {Socket} from 'node:net';
import {PassThrough} from 'node:stream';
import {CachedCall} from './route-call';

/**
 * Runs `work` on a copy of a call whose own response has been sent. The copy
 * has a new controller, new request-scoped bindings and a response that goes
 * nowhere; it still sees the caller and whatever else the request had bound.
 */
export async function withDetachedCall<T>(
  call: CachedCall,
  work: (copy: CachedCall, run: () => Promise<unknown>) => Promise<T>,
): Promise<T> {
  const {http: original, route, method, args, plan} = call;
  const request = Object.create(original.request) as Request;
  const response = new ServerResponse(request) as Response;
  const sink = new PassThrough().resume();
  Object.setPrototypeOf(response, Object.getPrototypeOf(original.response));
  response.locals = {...original.response.locals};
  response.assignSocket(sink as unknown as Socket);
  request.res = response;
  const http = new RequestContext(
    request,
    response,
    call.context,
    original.serverConfig,
  );
  route.updateBindings(http);
  try {
    return await work({...call, http, context: http}, async () => {
      const controller = await http.get<object>(
        CoreBindings.CONTROLLER_CURRENT,
      );
      if (plan.invalidate) plan.intercepted.add(controller);
      // The interceptors have run already, for the request that set this off.
      return invokeMethod(controller, method, http, args, {
        skipInterceptors: true,
      });
    });
  } finally {
    // Ending it closes the context, for services that clean up then.
    response.end();
  }
}

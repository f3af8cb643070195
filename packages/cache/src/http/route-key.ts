import {ValueOrPromise} from '@loopback/core';
import {ParameterObject} from '@loopback/rest';
import {Template} from '@loopwire/core';
import {exchangesOf} from '@loopwire/core/loopback';
import {unescape} from 'node:querystring';
import {keyOfArguments} from '../service/arguments';
import {describeCaller} from './caller';
import {digest} from './digest';
import {CachedCall, siteOf} from './route-call';

/** LoopBack builds absolute links from these, so a response may hold them. */
export const FORWARDING_HEADERS = [
  'x-forwarded-host',
  'x-forwarded-port',
  'x-forwarded-proto',
];

const MAX_SHOWN_PATH = 200;

/**
 * Gives `Controller.method:path:hash`. The hash covers everything; the rest is
 * for people and for `deleteMatching`, and shows no query and no credential.
 */
export function routeKey(call: CachedCall): ValueOrPromise<string> {
  const {runtime, http, headers, context, plan, args} = call;
  const site = siteOf(runtime, http);
  const {facts} = site;
  if (!facts) return site.learn().then(() => routeKey(call));
  const {key, perUser} = plan.cache;
  // Generated controllers can share a name, so the route's own path stays.
  const url = key ? call.route.path : http.request.originalUrl;
  const mark = url.indexOf('?');
  const path = mark < 0 ? url : url.slice(0, mark);
  const query = mark < 0 ? '' : sortQuery(url.slice(mark + 1));
  // No part can hold a line break, so none can pass for another.
  let text = `${facts.name}\n${hostOf(call)}\n${path}\n${query}\n`;
  if (key) text += ownKey(call);
  // Middleware and interceptors may have changed the arguments.
  else if (args.length > 0) text += keyOfArguments(args);
  for (const names of [FORWARDING_HEADERS, variedHeaders(call)]) {
    for (const name of names) {
      const value = headers[name];
      if (value !== undefined) text += `\n${name}:${value}`;
    }
  }
  const join = (caller: string): string =>
    `${plan.label}:${path.slice(0, MAX_SHOWN_PATH)}:${digest(`${text}\n${caller}`)}`;
  const caller = perUser ? describeCaller(runtime, http, context) : 'shared';
  return typeof caller === 'string' ? join(caller) : caller.then(join);
}

/** The request headers that the route says its response depends on. */
export function variedHeaders({plan, route}: CachedCall): string[] {
  const {vary, key} = plan.cache;
  const names = [...vary];
  for (const each of (route.spec.parameters ?? []) as ParameterObject[]) {
    if (each?.in === 'header') names.push(each.name.toLowerCase());
    else if (each?.in === 'cookie') names.push('cookie');
  }
  for (const each of key instanceof Template ? key.expressions : []) {
    if ('name' in each && each.location === 'header') names.push(each.name);
  }
  return names;
}

function ownKey({plan, context, route, args}: CachedCall): string {
  const {key} = plan.cache;
  return key instanceof Template
    ? key.render(exchangesOf(context, route).before(), 'topic')
    : keyOfArguments([key?.(...args)]);
}

// Instances that listen on different ports are one site.
function hostOf({headers, http}: CachedCall): string {
  const host = (headers.host ?? '').toLowerCase();
  if (!host.includes(':')) return host;
  const port = `:${http.request.socket.localPort}`;
  return host.endsWith(port) ? host.slice(0, -port.length) : host;
}

// The sort is stable, so the values of one name keep their order.
function sortQuery(query: string): string {
  if (!query.includes('&')) return query;
  return query
    .split('&')
    .map(pair => ({pair, name: unescape(pair.split('=', 1)[0])}))
    .sort((a, b) => (a.name < b.name ? -1 : Number(a.name > b.name)))
    .map(({pair}) => pair)
    .join('&');
}

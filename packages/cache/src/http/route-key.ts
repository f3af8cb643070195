import {transformValueOrPromise, ValueOrPromise} from '@loopback/core';
import {ParameterObject, Request} from '@loopback/rest';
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
  const {runtime, http, context, plan} = call;
  const site = siteOf(runtime, http);
  const {facts} = site;
  if (!facts) return site.learn().then(() => routeKey(call));
  const {request} = http;
  const {key, perUser} = plan.cache;
  const url = request.originalUrl;
  const mark = url.includes('?') ? url.indexOf('?') : url.length;
  const path = key ? '' : url.slice(0, mark);
  const parts = [
    facts.name,
    hostOf(request),
    path,
    // Middleware and interceptors may have changed the arguments.
    key ? ownKey(call) : keyOfArguments(call.args),
    key ? '' : sortQuery(url.slice(mark + 1)),
    ...[...FORWARDING_HEADERS, ...variedHeaders(call)].map(
      name => request.headers[name],
    ),
  ];
  const shown = `${plan.label}:${path.slice(0, MAX_SHOWN_PATH)}`;
  return transformValueOrPromise(
    perUser ? describeCaller(runtime, http, context) : 'shared',
    caller => `${shown}:${digest(JSON.stringify(parts) + caller)}`,
  );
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
function hostOf({headers, socket}: Request): string {
  const host = (headers.host ?? '').toLowerCase();
  const port = `:${socket.localPort}`;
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

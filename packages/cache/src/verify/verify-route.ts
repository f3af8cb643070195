// Verifies a hit of a route: runs its method, and sends the fresh response.
import {Next} from '@loopback/core';
import {beforeResponse, hasAnswered} from '@loopwire/core/http';
import {IncomingMessage} from 'node:http';
import {
  addCachingHeaders,
  deliverOwn,
  markAsHit,
  replay,
  Reply,
  setCacheStatus,
} from '../http/reply';
import {CachedCall} from '../http/route-call';
import {FailedResponse, RouteRun} from '../http/route-run';
import {StoredResponse} from '../http/stored-response';
import {Entry} from '../stores/memory/entry';
import {ComparedResponse, responseDifferences, WHOLE} from './differences';
import {Verification} from './verification';
import {edgeVerifications} from './verify-edge';

type Hit = Reply & {entry: Entry};

/** Each request is sampled once, though a custom sequence may look it up twice. */
const picked = new WeakMap<IncomingMessage, boolean>();

/** Whether this request is to be verified if it hits. */
export function isPicked({app, method, http}: CachedCall): boolean {
  const {verify} = method.cache;
  if (verify === 0) return false;
  const {request} = http;
  if (edgeVerifications.has(request)) return true;
  if (!picked.has(request)) picked.set(request, app.verifier!.picks(verify));
  return picked.get(request)!;
}

export async function verifyRoute(hit: Hit, next: Next): Promise<unknown> {
  const {call, lookup, entry, stored: cached} = hit;
  const {app, method, http} = call;
  const {request, response} = http;
  const edge = edgeVerifications.get(request);
  const verification =
    edge?.verification.entry.key === entry.key
      ? edge.verification
      : new Verification(app.verifier!, method.label, entry);
  // An interceptor's `next` works once, so a route is never retried.
  const policy = {...method.cache.policy, retry: []};
  let run: RouteRun | undefined;

  /** Compares a response that can be stored, and gives the reply that sends it. */
  const compare = (stored: StoredResponse): [Reply, Promise<void>?] => {
    const paths = responseDifferences(partsOf(cached), partsOf(stored));
    const isMatch = paths.length === 0;
    if (isMatch) markAsHit(call, entry);
    const reply = {call, stored, lookup, entry: isMatch ? entry : undefined};
    // The edge compares the response as it leaves, since that is what it repeats.
    if (verification === edge?.verification) return [reply, edge.note(paths)];
    return [reply, verification.conclude(paths)];
  };
  const onSent = (stored: StoredResponse): void => {
    if (answersCondition(response.statusCode)) return markAsHit(call, entry);
    const [reply, deciding] = compare(stored);
    addCachingHeaders(reply);
    if (deciding) beforeResponse(response, () => deciding);
  };

  setCacheStatus(call, 'miss');
  let fresh: StoredResponse | undefined;
  try {
    fresh = await verification.run(
      () =>
        lookup
          .runAgain(entry, verification)
          .inForeground((...watch) =>
            (run = new RouteRun(call, ...watch, onSent)).run(next),
          ),
      policy,
    );
  } catch (error) {
    if (!hasAnswered(response) && verification.mayServeStale(error, policy)) {
      run?.headers.undo();
      return replay(hit);
    }
    if (!(error instanceof FailedResponse)) {
      // The error may come from a client that has left.
      if (!request.socket.destroyed) await verification.conclude([WHOLE]);
      throw error;
    }
  }
  const {result, hasSent} = run!;
  if (!fresh) {
    if (!answersCondition(response.statusCode)) {
      await verification.conclude(whyNotStored(hit, run!));
    }
    return result;
  }
  if (hasSent) return result;
  const [reply, deciding] = compare(fresh);
  await deciding;
  return deliverOwn(reply, result);
}

/** A method that sends for itself may give a 304 or a range, which has nothing to compare. */
function answersCondition(status: number): boolean {
  return status === 304 || status === 206;
}

/** Says where a response that cannot be stored differs from the one that was. */
function whyNotStored({call, stored}: Hit, run: RouteRun): string[] {
  const {content, headers} = run;
  if (hasAnswered(call.http.response) || !content) return [WHOLE];
  const {body} = content;
  const status = headers.changedStatus() ?? 0;
  const fresh = partsOf({status, headers: headers.changes(), body});
  const paths = responseDifferences(partsOf(stored), fresh);
  return paths.length > 0 ? paths : [WHOLE];
}

function partsOf(
  stored: Pick<StoredResponse, 'status' | 'headers' | 'body'>,
): ComparedResponse {
  const headers = stored.headers.map(([, name, value]) => [
    name,
    value ?? null,
  ]);
  return {
    status: stored.status || 200,
    headers: Object.fromEntries(headers),
    body: stored.body,
  };
}

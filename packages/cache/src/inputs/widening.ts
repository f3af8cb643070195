// An input that cannot be fully read was still made from what the client sent. So the
// whole request becomes the key: calls that agree on all of it may share an entry.
import {Context} from '@loopback/core';
import {addedKeysOf, peerValueOf, propertyName} from '@loopwire/core/http';
import {boundValue} from '@loopwire/core/loopback';
import {digestOf} from '../platform';
import {Indescribable} from '../service/values/describe';
import {Budget} from './budget';
import {requestContextOf} from './contexts';
import {InputDescriber} from './describe-data';
import {splitName, USER} from './names';
import {silently} from './request-reads';
import {InputRules} from './rules';

const UNSEEN = 'holds a function or other state that cannot be read';

/** Widens the key of one call to the whole request. */
export class Widening {
  /** The first input for which the key was widened. */
  cause?: string;
  /** Whether a request makes this call more than once, perhaps in another state. */
  isRepeated?: () => boolean;
  private digest?: string;
  private wasRepeated?: boolean;

  constructor(
    private readonly rules: InputRules,
    private readonly context: Context,
    private readonly budget: Budget,
  ) {}

  /** Gives the text that stands for an input's unseen part. Throws `Indescribable`. */
  textFor(input: string): string {
    if ((this.wasRepeated ??= this.isRepeated?.()))
      throw new Indescribable(UNSEEN);
    this.digest ??= digestOf(silently(() => this.describeRequest()));
    this.cause ??= input;
    return `~${this.digest}`;
  }

  private describeRequest(): string {
    const {rules, context} = this;
    const request = requestContextOf(context)?.request;
    if (!request) throw new Indescribable(UNSEEN);
    const {headers, rawHeaders, socket} = request;
    const hasBody = Number(headers['content-length']) > 0;
    if (hasBody || headers['transfer-encoding']) {
      throw new Indescribable(UNSEEN);
    }
    const counts = (header: string): boolean => {
      const name = `header:${header.toLowerCase()}`;
      return !rules.isIgnored(name) && !rules.isUndeclared(name);
    };
    const {user, session} = request as {user?: unknown; session?: object};
    const describer = new InputDescriber(this.budget, context);
    describer.isLenient = true;
    return describer.describe({
      url: `${request.method} ${request.originalUrl}`,
      // Middleware may have removed a header, and an adapter may give no raw ones.
      sent: rawHeaders.filter((_, at) => counts(rawHeaders[at - (at % 2)])),
      headers: Object.entries(headers).filter(([name]) => counts(name)),
      peer: ['remoteAddress', 'getPeerCertificate']
        .concat(socket ? addedKeysOf.socket(socket).map(propertyName) : [])
        .map(key => ({value: peerValueOf(request, key)})),
      // One session's cookie may stand for one user now, and for another later.
      principal: boundValue(context, splitName(USER)[1]),
      user,
      session: {...session, cookie: undefined},
    });
  }
}

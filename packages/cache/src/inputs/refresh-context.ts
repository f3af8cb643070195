import {BindingScope, Context} from '@loopback/core';
import {MIDDLEWARE_CONTEXT, RequestContext, Response} from '@loopback/rest';
import {addedKeysOf, watchProperty} from '@loopwire/core/http';
import {setCachedValue} from '@loopwire/core/loopback';
import {ServerResponse} from 'node:http';
import {addedFieldsOf, isRequestScoped, requestContextOf} from './contexts';
import {InputValues} from './input-values';
import {creationOf, setCreation} from './instances';
import {SHAPE, splitName} from './names';
import {unobserved} from './request-reads';
import {InputRules} from './rules';

/**
 * The context in which a method runs after its caller has been answered. It sees the
 * caller's request and bindings, but request-scoped services are made again, and close
 * when the refresh ends. What the method does to the response is sent to nobody.
 */
export class RefreshContext {
  readonly context: Context;
  private readonly response?: Response;
  /** The inputs that the refresh shares with the request, which may change them. */
  private readonly shared = new Map<string, string>();
  private readonly inherited = new Set<string>();

  constructor(
    private readonly parent: Context,
    private readonly rules: InputRules,
    /** Whether the code that is running belongs to the refresh. */
    isRunning: () => boolean,
  ) {
    const http = requestContextOf(parent);
    if (!http) {
      this.context = new Context(parent);
      this.context.scope = BindingScope.REQUEST;
      return;
    }
    const {request, serverConfig} = http;
    const response = (this.response = new ServerResponse(request) as Response);
    Object.setPrototypeOf(response, Object.getPrototypeOf(http.response));
    for (const name of ['locals', ...addedKeysOf.response(http.response)]) {
      const value = unobserved(() => Reflect.get(http.response, name));
      Reflect.set(response, name, value);
    }
    this.context = new RequestContext(request, response, parent, serverConfig);
    for (const key of addedFieldsOf(http))
      Reflect.set(this.context, key, Reflect.get(http, key));
    // The constructor has pointed the request at the new context, so undo that.
    Reflect.set(request, MIDDLEWARE_CONTEXT, http);
    // The refresh must see its own response, and must not answer with 304.
    const own = {res: response, fresh: false};
    for (const [key, value] of Object.entries(own)) {
      watchProperty(request, key, real => (isRunning() ? value : real), true);
    }
  }

  /** Names an input that is no longer what the entry's key was made from. */
  async findChanged(): Promise<string | undefined> {
    for (const [name, text] of this.shared) {
      if ((await this.textOf(name, this.parent)) !== text) return name;
    }
    return undefined;
  }

  close(): void {
    const {context, response} = this;
    if (response) {
      // These close the context too.
      response.emit('finish');
      response.emit('close');
    } else {
      context.emit('close');
      context.close();
    }
  }

  /** Reuses the request's own instance of an input, if a new one would differ. */
  async inherit(name: string, text: string): Promise<void> {
    const {parent, context, inherited} = this;
    const [kind, key] = splitName(name);
    // The refresh has the same request, to which the end of the response may add.
    if (
      kind === 'field' ||
      kind === 'earlier' ||
      name === SHAPE ||
      inherited.has(name)
    )
      return;
    inherited.add(name);
    const binding =
      kind === 'binding' && parent.getBinding(key, {optional: true});
    if (binding && isRequestScoped(binding)) {
      const creation = text && creationOf(binding, parent);
      if (!creation) return;
      // Inherit its dependencies first, so that the new instance is given them.
      for (const read of creation.reads) {
        if (this.rules.inputOf(read) !== read.name) continue;
        await this.inherit(read.name, await this.textOf(read.name, parent));
      }
      await context.get(key);
      if ((await this.textOf(name, context)) === text) return;
      setCachedValue(binding, context, creation.instance);
      setCreation(binding, context, creation);
    }
    this.shared.set(name, text);
  }

  private async textOf(name: string, context: Context): Promise<string> {
    const values = new InputValues(this.rules, context);
    values.add(name);
    await values.settled();
    return values.problem ?? values.texts.get(name)!;
  }
}

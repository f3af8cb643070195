import {Mutex} from '@loopwire/core/async';
import {
  FailureReporter,
  invalidOption,
  messageOf,
  show,
} from '@loopwire/core/internal';
import {randomBytes} from 'node:crypto';
import {pubSubError} from '../errors';
import {PayloadSchema} from '../schemas/payload-schema';
import {TopicTemplates} from '../topics/templates';
import type {Settings} from './options';

/** What the classes behind one `PubSubService` share. It outlives `close()`. */
export class ServiceInternals {
  readonly counters = {
    published: 0,
    delivered: 0,
    dropped: 0,
    unrouted: 0,
    trimmed: 0,
    retries: 0,
    deadLetters: 0,
    failures: 0,
    reconnects: 0,
  };
  /** Is held while any subscriber handles a message that may cause a crash. */
  readonly isolationLock = new Mutex();
  /** The known topic templates, which name the spans of sent messages. */
  readonly templates = new TopicTemplates();
  private readonly schemas = new WeakMap<object, PayloadSchema>();
  private readonly idPrefix = `${randomBytes(9).toString('hex')}-`;
  private idCount = 0;

  constructor(
    readonly settings: Settings,
    private readonly emitFailure: FailureReporter,
  ) {}

  /** Counts a failure that reaches no caller, and emits `failure`. */
  readonly report: FailureReporter = (error, detail) => {
    this.counters.failures++;
    this.emitFailure(error, detail);
  };

  nextId(): string {
    return this.idPrefix + ++this.idCount;
  }

  /** Compiles each model class or JSON schema once. */
  compileSchema(source: object): PayloadSchema {
    const {schemas, settings} = this;
    try {
      const schema =
        schemas.get(source) ??
        new PayloadSchema(source, settings.createAjv?.());
      schemas.set(source, schema);
      return schema;
    } catch (error) {
      throw invalidOption('schema', `cannot be used: ${messageOf(error)}`);
    }
  }

  /** Throws or rejects on a refusal. It returns a promise only if `authorize` does. */
  checkAllowed(
    action: 'publish' | 'subscribe',
    topic: string,
    context: unknown,
  ): Promise<void> | undefined {
    const {authorize} = this.settings;
    if (!authorize) return undefined;
    const check = (answer: unknown): undefined => {
      if (answer === true) return undefined;
      const message = `Not allowed to ${action} to ${show(topic)}`;
      throw pubSubError('FORBIDDEN', message);
    };
    const answer = authorize(action, topic, context);
    return typeof answer === 'object'
      ? Promise.resolve(answer).then(check)
      : check(answer);
  }
}

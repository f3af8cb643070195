// Asks V8 for what JavaScript hides: an object's `#private` fields, and the variables
// that a function can see. The session stays in this process, and opens no port.
import type {Runtime, Session} from 'node:inspector';
import {runInThisContext} from 'node:vm';

export type Named = [name: string, value: unknown];

type Property = Runtime.PropertyDescriptor;
type Properties = Runtime.GetPropertiesReturnType & {
  privateProperties?: Property[];
};

/** The session knows objects only by id, so they pass in and out through this list. */
const mailbox: unknown[] = [];
let connection: {session: Session; mailboxId: string} | undefined;

/** Gives an object's `#private` fields. Throws if Node has no inspector. */
export function inspectPrivateFields(value: object): Named[] {
  return inspect(value, id => valuesOf(propertiesOf(id).privateProperties));
}

/** Gives the variables that a function has closed over, or `undefined` if it is native. */
export function inspectScopes(code: Function): Named[] | undefined {
  return inspect(code, id => {
    const {internalProperties = []} = propertiesOf(id);
    const scopes = internalProperties.find(({name}) => name === '[[Scopes]]');
    if (!scopes) return undefined;
    return propertiesOf(scopes.value!.objectId!)
      .result.filter(({value}) => value?.objectId)
      .filter(({value}) => value!.description !== 'Global')
      .flatMap(({value}) => valuesOf(propertiesOf(value!.objectId!).result));
  });
}

function inspect<T>(value: object, work: (id: string) => T): T {
  connection ??= connect();
  mailbox[0] = value;
  try {
    return work(callOnMailbox('function () { return this[0] }').objectId!);
  } finally {
    mailbox.length = 0;
    post('Runtime.releaseObjectGroup', {objectGroup: 'loopwire'});
  }
}

function connect(): typeof connection {
  const session: Session = new (require('node:inspector').Session)();
  session.connect();
  const name = '__loopwireMailbox';
  // A test runner may give each file a global of its own, which the session lacks.
  const global: object = runInThisContext('globalThis');
  Reflect.set(global, name, mailbox);
  let mailboxId: string | undefined;
  session.post('Runtime.evaluate', {expression: name}, (_error, answer) => {
    mailboxId = answer?.result.objectId;
  });
  Reflect.deleteProperty(global, name);
  if (mailboxId) return {session, mailboxId};
  session.disconnect();
  throw new Error('The inspector does not answer');
}

/** A session on its own thread answers before `post` returns. */
function post<T>(method: string, params: object): T {
  let outcome: [error: Error | null, answer?: object] | undefined;
  connection!.session.post(method, params, (...given) => (outcome = given));
  if (outcome?.[1]) return outcome[1] as T;
  throw outcome?.[0] ?? new Error('The inspector does not answer');
}

function propertiesOf(objectId: string): Properties {
  return post('Runtime.getProperties', {objectId, ownProperties: true});
}

function callOnMailbox(
  functionDeclaration: string,
  given: Runtime.CallArgument[] = [],
): Runtime.RemoteObject {
  return post<Runtime.CallFunctionOnReturnType>('Runtime.callFunctionOn', {
    objectId: connection!.mailboxId,
    objectGroup: 'loopwire',
    functionDeclaration,
    arguments: given,
  }).result;
}

/** Turns the session's descriptions of values into the values themselves. */
function valuesOf(properties: Property[] = []): Named[] {
  // An accessor has no value, and holds no state of its own.
  const fields = properties.filter(each => each.value);
  if (fields.length === 0) return [];
  const given = fields.map(({value: remote}) => {
    const {objectId, value, unserializableValue} = remote!;
    return {objectId, value, unserializableValue};
  });
  callOnMailbox('function (...all) { this[1] = all }', given);
  return fields.map(({name}, at) => [name, (mailbox[1] as unknown[])[at]]);
}

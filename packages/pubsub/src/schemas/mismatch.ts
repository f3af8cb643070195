import {LoopwireError} from '@loopwire/core';
import {show} from '@loopwire/core/internal';
import {PubSubErrorCodes} from '../errors';
import type {AjvError} from './types';

const MAX_NAMED = 5;
const MAX_DETAILS = 100;

/** A payload does not fit, and so trying again cannot help. */
export class SchemaMismatchError extends LoopwireError {
  /** A responder replies with this, as LoopBack does to an invalid body. */
  readonly statusCode = 422;
  /** These have the form of LoopBack's validation errors. */
  readonly details: object[];

  constructor(topic: string, errors: AjvError[]) {
    const specific = errors.filter(error => !isAboutAlternatives(error));
    const faults = specific.length > 0 ? specific : errors;
    const named = faults.slice(0, MAX_NAMED).map(explain);
    if (faults.length > MAX_NAMED) {
      named.push(`and ${faults.length - MAX_NAMED} more`);
    }
    super(
      PubSubErrorCodes.SCHEMA_MISMATCH,
      `A message on ${show(topic)} does not fit the schema: ${named.join('; ')}`,
    );
    this.details = faults.slice(0, MAX_DETAILS).map(error => ({
      path: error.instancePath,
      code: error.keyword,
      message: error.message,
      info: error.params,
    }));
  }

  /** Creates the error for a fault that our own checks found, and not Ajv. */
  static at(topic: string, path: string, message: string): SchemaMismatchError {
    const error = {instancePath: path, message, keyword: 'format', params: {}};
    return new SchemaMismatchError(topic, [error]);
  }
}

// Each optional property may be null, which explains nothing about a bad value.
function isAboutAlternatives({keyword, params, schemaPath}: AjvError): boolean {
  const isNullBranch = /\/anyOf\/\d+\/type$/.test(schemaPath ?? '');
  return keyword === 'anyOf' || (isNullBranch && params.type === 'null');
}

function explain({instancePath, keyword, message, params}: AjvError): string {
  if (keyword === 'additionalProperties') {
    return `${show(`${instancePath}/${params.additionalProperty}`)} is unknown`;
  }
  if (keyword === 'required') {
    return `${show(`${instancePath}/${params.missingProperty}`)} is required`;
  }
  const subject = instancePath ? show(instancePath) : 'the payload';
  return `${subject} ${message ?? `must pass the rule ${keyword}`}`;
}

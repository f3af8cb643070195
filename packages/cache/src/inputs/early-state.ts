// A constructor's inputs are described when a cached method is called. By then, one may
// have changed, while the instance still holds what it took from it. So the state of
// each is noted when it is read, and counts as well if it differs at the call.
import {BindingType, Context} from '@loopback/core';
import {IncomingMessage} from 'node:http';
import {Budget} from './budget';
import {InputDescriber} from './describe-data';
import {creationOf} from './instances';
import {ALL_HEADERS, fieldName, SHAPE} from './names';
import {shapeOf} from './taps/request.tap';
import {BoundValue, Read} from './values';

/** Gives a listener for a recording, which adds each read to `reads` with its state. */
export function collectInto(
  reads: Read[],
  context: Context,
): (read: Read) => void {
  let budget: Budget | undefined;
  return read => {
    const isRepeat = reads.some(
      each => each.name === read.name && each.via === read.via,
    );
    if (isRepeat) return;
    reads.push(read);
    if (typeof read.value !== 'object' || read.name === ALL_HEADERS) return;
    read.earlyState = stateTextOf(read, context, (budget ??= new Budget()));
  };
}

/** Describes what can change in an input. Gives `null` if it cannot. */
export function stateTextOf(
  {name, value}: Read,
  context: Context,
  budget: Budget,
): string | null {
  if (name === SHAPE) return shapeOf(value as IncomingMessage);
  const describer = new InputDescriber(budget, context);
  describer.isLenient = true;
  try {
    return describer.describe({
      state: value instanceof BoundValue ? boundStateOf(value) : value,
    });
  } catch {
    return null;
  }
}

function boundStateOf({binding, source, context}: BoundValue): unknown {
  if (source?.type === BindingType.CONSTANT) return source.value;
  const {instance, fields} = creationOf(binding, context) ?? {};
  if (!fields) return instance;
  const changes = fields.changes();
  return changes.length > 0
    ? changes.map(each => ({[fieldName(each)]: each.value}))
    : undefined;
}

import {invalidOption, show} from '@loopwire/core/internal';
import type {Filter} from '../../topics/filter';

const PLACEHOLDER = /\{([^{}]*)\}/g;
// A pattern in Redis's Lua can capture no more.
const MAX_NAMES = 32;

/**
 * Checks an `orderBy` template, and gives the indexes of the levels that it names.
 * Its other text is the same in every key, so it makes no difference to the order.
 */
export function orderLevelsOf(template: string, filters: Filter[]): number[] {
  const refuse = (problem: string): never => {
    throw invalidOption('orderBy', problem);
  };
  if (filters.length > 1) {
    refuse(
      'needs one filter, as each filter is a group with its own order: use one such as "issues/{id}/#"',
    );
  }
  const [filter] = filters;
  if (/[{}]/.test(template.replace(PLACEHOLDER, ''))) {
    refuse(`has a brace without its partner: ${show(template)}`);
  }
  const levels = [...template.matchAll(PLACEHOLDER)].map(
    ([placeholder, name]) =>
      filter.indexOf(name.trim()) ??
      refuse(
        `names ${show(placeholder)}, which the filter ${show(filter.text)} does not have`,
      ),
  );
  if (levels.length === 0) {
    refuse(
      `must name a parameter of the filter in braces, as "{id}" does for "issues/{id}", but is ${show(template)}`,
    );
  }
  if (levels.length > MAX_NAMES)
    refuse(`names more than ${MAX_NAMES} parameters`);
  return [...new Set(levels)].sort((a, b) => a - b);
}

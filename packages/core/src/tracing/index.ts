// For Loopwire's own packages, which pin this one exactly. Not public API.
import * as spans from './span';

// A re-export compiles to a getter, which would triple the cost of an idle hook.
export const {describeRequest, inBackground, isTracing, Span} = spans;
export const {isTraceHeader, uninstrumented, withActiveTrace} = spans;
export type Span = spans.Span;

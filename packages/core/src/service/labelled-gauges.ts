/**
 * Gauges that a service reads from its server at each scrape, with a row for each
 * set of labels. A service offers them as its static `labelledGauges`.
 */
export interface LabelledGauges<S> {
  /** Goes before each value's name in the name of its metric. */
  prefix: string;
  /** The fields of a row that are its labels. */
  labels: string[];
  /** The fields of a row that are gauges. */
  values: string[];
  read(service: S): Promise<object[]>;
}

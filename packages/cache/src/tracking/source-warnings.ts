import {Database} from '@loopwire/core/data';
import {show} from '@loopwire/core/internal';
import {CatalogReader} from './catalog-reader';

const MAX_WARNINGS = 100;

/** Tells the user, once for each cause, why a write invalidates all that was read from a datasource. */
export class SourceWarnings {
  private readonly warned = new Set<string>();

  constructor(
    private readonly database: Database,
    private readonly catalogs: CatalogReader,
  ) {}

  ofDoubt(doubt: string): void {
    const {isCurrent, latest} = this.catalogs;
    // Without a catalog all is in doubt, and that has been reported.
    if (
      !isCurrent ||
      !this.database.readCatalog ||
      latest.description.limitation
    )
      return;
    const text = doubt.replace(/\p{Cc}+/gu, ' ');
    this.warn(
      `cannot tell which tables are written by way of ${text}, so it`,
      'The catalog',
    );
  }

  ofUnknownConnector(): void {
    const {isUnknown, kind} = this.database;
    if (isUnknown)
      this.warn(
        `does not know the connector ${show(kind)}, so each write`,
        'Databases',
      );
  }

  private warn(cause: string, section: string): void {
    const {warned, database} = this;
    if (warned.has(cause) || warned.size >= MAX_WARNINGS) return;
    warned.add(cause);
    console.warn(
      `loopwire:cache ${cause} invalidates all that was read from the datasource ${show(database.dataSource.name)}. See "${section}" in the README of @loopwire/cache.`,
    );
  }
}

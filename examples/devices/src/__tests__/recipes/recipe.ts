import {expect} from '@loopback/testlab';
import {readFileSync} from 'node:fs';
import {join} from 'node:path';
import {compileFunction} from 'node:vm';
import {ModuleKind, ScriptTarget, transpile} from 'typescript';
import {Device, DeviceRepository} from './fixtures';

const PAGE = join(__dirname, '../../../../../docs/recipes.md');

/** Runs a `ts` block under a heading of docs/recipes.md, with these globals. */
export async function runRecipe(
  heading: string,
  globals: object,
  index = 0,
): Promise<void> {
  const section = readFileSync(PAGE, 'utf8')
    .split(/^## /m)
    .find(text => text.startsWith(`${heading}\n`));
  const source = section?.match(/(?<=^```ts\n)[^]*?(?=^```)/gm)?.[index];
  expect(source).to.be.a.String();
  const code = transpile(source!, {
    module: ModuleKind.CommonJS,
    target: ScriptTarget.ES2020,
    esModuleInterop: true,
    experimentalDecorators: true,
    emitDecoratorMetadata: true,
  });
  const scope = {require, exports: {}, Device, DeviceRepository, ...globals};
  const body = `return (async () => {${code}})();`;
  await compileFunction(body, Object.keys(scope))(...Object.values(scope));
}

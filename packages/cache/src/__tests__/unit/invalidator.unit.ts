import {expect} from '@loopback/testlab';
import {Invalidator} from '../../service/shared-tier/invalidator';
import {tagName} from '../../service/shared-tier/store-names';
import type {VersionStore} from '../../stores/version-store';

describe("revoking a table's tag and those of its records", () => {
  const [table, first, second] = ['/*', '?id=1', '?id=2'].map(
    end => `$db/db/todo${end}`,
  );

  it('leaves the table to the last on a store that revokes one by one', async () => {
    expect(await stepsOn({batchSize: 100})).to.eql([
      [first, second].map(tagName),
      [tagName(table)],
    ]);
  });

  it('leaves the table to the last when they need several steps', async () => {
    expect(await stepsOn({batchSize: 2, channel: {}})).to.eql([
      [first, second].map(tagName),
      [tagName(table)],
    ]);
  });

  it('takes one step where that is atomic', async () => {
    expect(await stepsOn({batchSize: 3, channel: {}})).to.eql([
      [table, first, second].map(tagName),
    ]);
  });

  async function stepsOn(store: object) {
    const steps: string[][] = [];
    const revoke = async (names: string[]) => void steps.push(names);
    const versionStore = {...store, revoke} as unknown as VersionStore;
    const invalidator = new Invalidator(versionStore, '', () => '');
    await invalidator.send({tags: [table, first, second]});
    return steps;
  }
});

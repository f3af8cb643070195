import {expect} from '@loopback/testlab';
import {foldId} from '../../data/keys';

const UUID = '0a1b2c3d-0000-4000-8000-00000000000f';

describe('foldId', () => {
  for (const spellings of [
    ['7', '007', '+7', '7.0', ' 7', '0x7'],
    ['9007199254740993', '09007199254740993'],
    [UUID, UUID.toUpperCase(), `{${UUID}}`, UUID.replaceAll('-', '')],
    ['rene', 'René', 'RENE  ', 'rene\u0301'],
    ['strase', 'Straße', 'STRASSE'],
    ['oslo,1', 'Øslo,01'],
  ]) {
    it(`gives ${spellings[0]} for each of its spellings`, () => {
      expect([...new Set(spellings.map(foldId))]).to.eql([spellings[0]]);
    });
  }

  it('keeps other ids apart', () => {
    const ids = ['1', '10', '1,23', '12,3', 'a', 'b', 'я', '山', UUID];
    expect(new Set(ids.map(foldId)).size).to.equal(ids.length);
  });
});

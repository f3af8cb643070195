import {expect} from '@loopback/testlab';
import {tapMissingProperties} from '@loopwire/core/http';
import {readsOfRequest} from '../../inputs/request-reads';

describe('requests that share a watching prototype', () => {
  const prototype = {inherited: 1};
  const stops: (() => void)[] = [];

  function givenRequest(fields: object = {}) {
    const request = Object.assign(Object.create(prototype), fields);
    const reads = readsOfRequest(request);
    const observer = {read() {}};
    const absent: (string | symbol)[] = [];
    const stop = () => reads.remove(observer);
    reads.add(observer);
    stops.push(stop);
    tapMissingProperties(request, key => absent.push(key));
    return {request, absent, stop};
  }

  afterEach(() => stops.splice(0).forEach(stop => stop()));

  it('each hear only of their own reads', () => {
    const [a, b] = [givenRequest(), givenRequest()];
    expect([a.request.user, a.request.inherited]).to.eql([undefined, 1]);
    expect([a.absent, b.absent]).to.eql([['user'], []]);
  });

  it('hear of `in`, unless they have the property', () => {
    const [a, b] = [givenRequest(), givenRequest({user: 'ann'})];
    expect('user' in a.request).to.be.false();
    expect([a.absent, b.absent]).to.eql([['user'], []]);
  });

  it('hear of a read through a wrapper', () => {
    const {request, absent} = givenRequest();
    expect(new Proxy(request, {}).user).to.be.undefined();
    expect(absent).to.eql(['user']);
  });

  it('hear nothing once nobody observes them', () => {
    const [a, b] = [givenRequest(), givenRequest()];
    a.stop();
    expect([a.request.user, 'role' in b.request]).to.eql([undefined, false]);
    expect([a.absent, b.absent]).to.eql([[], ['role']]);
  });
});

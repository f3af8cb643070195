/* eslint-disable @typescript-eslint/naming-convention */
import {MetadataInspector} from '@loopback/core';
import {expect} from '@loopback/testlab';
import {
  callback,
  CALLBACK_METADATA_KEY,
  getCallbackMetadata,
  isRuntimeExpression,
  resolvePayload,
  resolveTriggerName,
  sanitizeObjKeys,
} from '../..';

describe('the names of loopback-callback-component', () => {
  const parent = {path: '/a', method: 'post'};
  class Base {
    @callback('first', 'a', 'put', parent, {transport: 'topic'})
    @callback('second', 'b')
    one(): void {}

    @callback('other', 'c')
    two(): void {}

    plain(): void {}
  }

  it('gives the five fields of the first @callback', () => {
    const metadata = getCallbackMetadata(Base, 'one');
    expect(metadata).to.eql({
      name: 'first',
      expression: 'a',
      method: 'put',
      parent,
      options: {transport: 'topic'},
    });
    expect(
      MetadataInspector.getMethodMetadata(
        CALLBACK_METADATA_KEY,
        Base.prototype,
        'one',
      ),
    ).to.equal(metadata);
    expect(getCallbackMetadata(Base, 'plain')).to.be.undefined();
  });

  it('lets a subclass inherit or replace callbacks', () => {
    class Derived extends Base {
      @callback('own', 'd')
      one(): void {}
    }
    expect(getCallbackMetadata(Derived, 'one')?.name).to.equal('own');
    expect(getCallbackMetadata(Derived, 'two')?.name).to.equal('other');
    expect(getCallbackMetadata(Base, 'one')?.name).to.equal('first');
  });

  it('recognises runtime expressions', () => {
    const yes = ['$url', '$request.query.a', '$response.body#/a~1b'];
    const no = ['', 'url', '$request', '$response.cookie.a', 'a/{$url}'];
    expect([...yes, ...no].filter(isRuntimeExpression)).to.eql(yes);
  });

  it('resolves a trigger name from every source', () => {
    const data = {
      usedPayload: {a: {'b/c': ['x', 'y']}},
      usedParams: {id: 5, pageSize: 9},
      usedRequestOptions: {method: 'PUT', headers: {'X-A': 'h'}},
      usedStatusCode: '201',
      responseHeaders: {etag: 'e'},
    };
    const template =
      't/{$request.body#/a/b~1c/1}/{$request.path.id}/{$request.query.page_size}/{$method}' +
      '/{$request.header.x-a}/{$statusCode}/{$response.header.ETag}/{$response.body#/n/m}';
    expect(resolveTriggerName('n', template, data, {n: {m: 'p/q'}})).to.equal(
      't/y/5/9/PUT/h/201/e/p%2Fq',
    );
  });

  it('gives the value of a bare expression as it is', () => {
    const result = {id: 7, to: 'https://a.test/b', name: ' a/b '};
    const values = Object.keys(result).map(key =>
      resolveTriggerName('n', `$response.body#/${key}`, {}, result),
    );
    expect(values).to.eql(['7', 'https://a.test/b', ' a/b ']);
  });

  it('names the callback and an expression that finds nothing', () => {
    expect(() => resolveTriggerName('n', 't/{$url}', {}, {})).to.throw(
      'Callback "n": The expression $url found nothing',
    );
  });

  it('resolves payloads', () => {
    const object = {a: 1};
    expect(resolvePayload('n', object, 'string')).to.equal(object);
    expect(resolvePayload('n', [object], 'string')).to.eql([object]);
    expect(resolvePayload('n', Buffer.from('é'), 'string')).to.equal('é');
    expect(resolvePayload('n', '\uFEFF{"a":1}', 'object')).to.eql(object);
    expect(() => resolvePayload('n', '{', 'object')).to.throw(
      /"n" is not JSON/,
    );
  });

  it('camel-cases the keys of a deep copy', () => {
    const at = new Date(0);
    const value = {owner_id: [{'Größe-alt': at}], KEEP_ME: 1, ID: null};
    expect(sanitizeObjKeys(value, ['KEEP_ME'])).to.eql({
      ownerId: [{größeAlt: at}],
      KEEP_ME: 1,
      id: null,
    });
    expect(value).to.have.property('owner_id');
  });

  it('loses no value to two keys with one camel case', () => {
    expect(sanitizeObjKeys({a_b: 1, aB: 2})).to.eql({a_b: 1, aB: 2});
  });
});

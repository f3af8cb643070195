// POST /jobs, with a callback to the URL in its body.
const {createRequire} = require('node:module');
const {
  callback,
  CallbackBindings,
  CallbackComponent,
} = require('@loopwire/callback');
const {SECRET} = require('./senders');

// A peer in this folder brings an older LoopBack.
const fromWorkspace = createRequire(require.resolve('@loopwire/callback'));
const {post, requestBody, RestApplication} = fromWorkspace('@loopback/rest');

class JobController {
  create() {
    return {id: 1};
  }
}

const {prototype} = JobController;
const descriptor = Object.getOwnPropertyDescriptor(prototype, 'create');
Reflect.defineMetadata('design:paramtypes', [Object], prototype, 'create');
requestBody()(prototype, 'create', 0);
post('/jobs')(prototype, 'create', descriptor);
callback('done', '{$request.body#/url}')(prototype, 'create', descriptor);

async function startApplication() {
  const app = new RestApplication({rest: {host: '127.0.0.1', port: 0}});
  app.component(CallbackComponent);
  app.configure(CallbackBindings.COMPONENT).to({
    secret: SECRET,
    allow: ['127.0.0.1'],
    maxPending: 1e6,
    maxBytes: 1e9,
    drainTimeout: 0,
  });
  app.controller(JobController);
  const service = await app.get(CallbackBindings.SERVICE);
  // What still hangs at the end is reported, as it should be.
  service.on('failure', () => {});
  await app.start();
  return {app, service};
}

module.exports = {startApplication};

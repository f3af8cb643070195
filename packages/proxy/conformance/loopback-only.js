// Preloaded into the suite's server, which would listen on every interface.
const {Server} = require('node:net');

const {listen} = Server.prototype;
Server.prototype.listen = function listenOnLoopback() {
  return listen.call(this, 0, '127.0.0.1');
};

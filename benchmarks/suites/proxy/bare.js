const {createServer} = require('node:http');
const {BODY, HEADERS} = require('./content');

createServer((request, response) => {
  response.writeHead(200, HEADERS).end(BODY);
}).listen(process.env.PORT, process.env.HOST);

// Answers 204 to a signed webhook, and never answers on /hang.
const {createServer} = require('node:http');

createServer({requestTimeout: 0}, (request, response) => {
  request.resume().on('end', () => {
    if (request.url === '/hang') return;
    response.writeHead(request.headers['webhook-signature'] ? 204 : 400).end();
  });
}).listen(process.env.PORT, process.env.HOST);

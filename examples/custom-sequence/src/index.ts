import {PubSubBindings} from '@loopwire/pubsub';
import {CustomSequenceApplication} from './application';

export {CustomSequenceApplication};

async function main(): Promise<void> {
  const {PORT = '3000', HOST = '127.0.0.1', REDIS_URL} = process.env;
  const app = new CustomSequenceApplication({
    rest: {port: Number(PORT), host: HOST},
    redisUrl: REDIS_URL,
  });
  await app.boot();
  await app.start();

  const subscribe = await app.get(PubSubBindings.PUBSUB_SUBSCRIBE);
  await subscribe('/api/home/notes/POST', (note: unknown) =>
    console.log('A subscriber got', note),
  );

  const {url} = app.restServer;
  console.log(`Server is running at ${url}

  curl ${url}/notes -H 'content-type: application/json' -d '{"ownerId":"home","text":"Hello"}'
  curl ${url}/notes   # the same for 30 seconds
`);
}

if (require.main === module) {
  main().catch(error => {
    console.error('Cannot start the application.', error);
    process.exit(1);
  });
}

export {binaryOf, findBinary, needs} from './binaries';
export {givenCertificate} from './certificate';
export {Link, startLink} from './link';
export {RawPeer, startRawPeer} from './raw-peer';
export {answers, freePort, LOOPBACK} from './ports';
export {temporaryFolder, TestServer} from './server';
export {Database, DATABASES, useDatabase} from './databases';
export {MYSQLD, startMariaDB} from './servers/mariadb';
export {
  connectToMongoDB,
  startLoneMongoDB,
  startMongoDB,
  startMongoDBSet,
} from './servers/mongodb';
export {startMosquitto} from './servers/mosquitto';
export {startNginx} from './servers/nginx';
export {startPgBouncer} from './servers/pgbouncer';
export {startPostgres} from './servers/postgres';
export {RabbitMQServer, startRabbitMQ} from './servers/rabbitmq';
export {startRedis} from './servers/redis';
export {SentinelSet, startSentinelSet} from './servers/sentinel';
export {sqliteDriver} from './sqlite';
export {Deferred, deferred, waitFor} from './wait';

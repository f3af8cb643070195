const brokers = require('./brokers');
const inProcess = require('./in-process');

module.exports = async bench => {
  await inProcess(bench);
  await brokers(bench);
};

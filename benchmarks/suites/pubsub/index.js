const brokers = require('./brokers');
const groups = require('./groups');
const inProcess = require('./in-process');

module.exports = async bench => {
  await inProcess(bench);
  await brokers(bench);
  await groups(bench);
};

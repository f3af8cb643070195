const {startCrashingMessage} = require('./crashing-message');
const {startHangingReceiver} = require('./hanging-receiver');
const {startNoisyTopic} = require('./noisy-topic');
const {startOrderedGroup} = require('./ordered-group');

/**
 * Bad neighbours on the instances' servers. They misbehave until `calm`, after
 * which each list of `losses` must become empty.
 */
async function startNeighbours(system) {
  const all = [
    await startHangingReceiver(system),
    await startNoisyTopic(system),
    await startCrashingMessage(system),
    await startOrderedGroup(system),
  ];
  return {
    calm: () => Promise.all(all.map(each => each.calm())),
    losses: () => Object.assign({}, ...all.map(each => each.losses())),
    stop: () => Promise.all(all.map(each => each.stop())),
  };
}

module.exports = {startNeighbours};

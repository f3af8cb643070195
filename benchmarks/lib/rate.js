const READINGS_A_SECOND = 2000;

/** Awaits `operation` over and over, and gives the operations a second. */
async function rate(operation, seconds, {concurrency = 1} = {}) {
  const start = performance.now();
  const end = start + seconds * 1000;
  let count = 0;
  const loop = async () => {
    // Batches grow until reading the clock is no part of the figure.
    for (let batch = 1, now = start; now < end;) {
      for (let i = 0; i < batch; i++) await operation();
      count += batch;
      const before = now;
      now = performance.now();
      if (now - before < 1000 / READINGS_A_SECOND) batch *= 2;
    }
  };
  await Promise.all(Array.from({length: concurrency}, loop));
  return (count * 1000) / (performance.now() - start);
}

module.exports = {rate};

// The one response that every contender serves.
const BODY = Buffer.from(
  JSON.stringify(
    Array.from({length: 24}, (_, id) => ({
      id,
      name: `Device ${id}`,
      ownerId: 7,
    })),
  ),
);
const HEADERS = {
  'content-type': 'application/json',
  'content-length': String(BODY.length),
  'cache-control': 'public, max-age=3600',
  etag: '"devices-1"',
};

module.exports = {BODY, HEADERS};

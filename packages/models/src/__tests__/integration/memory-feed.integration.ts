import {feedSuite} from '../fixtures/feed-suite';

describe('the change feed on the memory connector', () => {
  feedSuite(() => ({}));
});

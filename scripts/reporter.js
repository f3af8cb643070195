const {reporters, Runner} = require('mocha');

const EXIT_LIMIT = 30_000;

/** Mocha's spec report with a plain last line. A leaked handle fails the run. */
module.exports = class Reporter extends reporters.Spec {
  constructor(runner, options) {
    super(runner, options);
    runner.once(Runner.constants.EVENT_RUN_END, () => {
      const {passes, failures, pending} = this.stats;
      const skipped = pending ? `, ${pending} skipped` : '';
      console.log(`${passes} passed, ${failures} failed${skipped}`);
      setTimeout(() => {
        const open = process.getActiveResourcesInfo().join(', ');
        console.error(`The tests left handles open: ${open}`);
        // Mocha sets its own code on exit; the last listener wins.
        process.on('exit', () => (process.exitCode = 1));
        process.exit(1);
      }, EXIT_LIMIT).unref();
    });
  }
};

function median(values) {
  const sorted = values.toSorted((a, b) => a - b);
  const middle = (sorted.length - 1) / 2;
  return (sorted[Math.floor(middle)] + sorted[Math.ceil(middle)]) / 2;
}

function format(value) {
  return value.toLocaleString('en', {maximumSignificantDigits: 3});
}

class Bench {
  constructor({only, rounds, seconds}) {
    this.only = new RegExp(only, 'i');
    this.rounds = Number(rounds);
    this.seconds = Number(seconds);
    this.missed = 0;
  }

  wants(title) {
    return this.only.test(title);
  }

  /** Gives each contender's median. */
  async compare({title, unit, contenders, targets = []}) {
    if (!this.wants(title)) return undefined;
    const names = Object.keys(contenders);
    const samples = Object.fromEntries(names.map(name => [name, []]));
    for (const name of names) await contenders[name](this.seconds);
    for (let round = 0; round < this.rounds; round++) {
      // Alternate the order, so that drift favours nobody.
      for (const name of round % 2 ? names.toReversed() : names) {
        samples[name].push(await contenders[name](this.seconds));
      }
    }

    console.log(`\n${title} (${unit}; median of ${this.rounds})`);
    const medians = {};
    const width = Math.max(...names.map(name => name.length));
    for (const [name, values] of Object.entries(samples)) {
      medians[name] = median(values);
      const range = [Math.min(...values), Math.max(...values)].map(format);
      const figure = format(medians[name]).padStart(12);
      console.log(`  ${name.padEnd(width)}${figure}  (${range.join(' to ')})`);
    }
    for (const {subject, of, ...limit} of targets) {
      this.judge(`${subject} / ${of}`, medians[subject] / medians[of], limit);
    }
    return medians;
  }

  figure({title, unit, value, ...limit}) {
    console.log(`\n${title}`);
    this.judge(unit, value, limit);
  }

  judge(label, value, {atLeast = -Infinity, atMost = Infinity}) {
    const met = value >= atLeast && value <= atMost;
    if (!met) this.missed++;
    const limits = [
      atLeast > -Infinity && `at least ${atLeast}`,
      atMost < Infinity && `at most ${atMost}`,
    ].filter(Boolean);
    const verdict = limits.length ? (met ? 'met' : 'MISSED') : '';
    const target = limits.length ? ` (${limits.join(', ')})` : '';
    console.log(`  ${verdict.padEnd(7)}${label}: ${format(value)}${target}`);
  }
}

module.exports = {Bench};

// The windows of docs/production.md#the-fault-drill.
const FOLLOW_MS = 100;
const REPLAY_MS = 2000;
const FOREIGN_MS = 250;
const MAX_LAG_MS = 5000;

const accepted = ({status}) => status >= 200 && status < 300;

function overlaps(call, fault, grace = 0) {
  return call.ended >= fault.from && call.sent <= fault.to + grace;
}

function staleReads(calls, faults) {
  const outages = faults.filter(({target}) => target === 'redis');
  const writes = calls.filter(
    call => call.kind.endsWith('write') && accepted(call),
  );
  // An instance cannot read the change log while it is frozen or cut off.
  const cannotPoll = (fault, read) =>
    fault.target === 'instance'
      ? read.instance === 0 && fault.kind === 'freeze'
      : /^(?:link|database)$/.test(fault.target);
  const foreignDueAt = (write, read) => {
    const fault = faults.find(
      each =>
        cannotPoll(each, read) &&
        write.ended >= each.from - FOREIGN_MS &&
        write.sent <= each.to + FOREIGN_MS,
    );
    if (!fault) return write.ended + FOREIGN_MS;
    return (
      Math.max(
        write.ended,
        Math.min(fault.from + MAX_LAG_MS - FOREIGN_MS, fault.to + FOREIGN_MS),
      ) + FOREIGN_MS
    );
  };
  const dueAt = (write, read) => {
    if (write.kind === 'foreign write') return foreignDueAt(write, read);
    if (write.instance === read.instance) return write.ended;
    // An invalidation that Redis missed is sent again when it is back.
    const outage = outages.find(fault => overlaps(write, fault, REPLAY_MS));
    return outage && read.ended >= outage.to
      ? Math.max(outage.to + REPLAY_MS, write.ended + FOLLOW_MS)
      : write.ended + FOLLOW_MS;
  };
  return calls
    .filter(call => call.kind === 'read' && accepted(call))
    .filter(read =>
      writes.some(
        write =>
          write.device === read.device &&
          write.version > Number(read.body.name) &&
          dueAt(write, read) < read.sent,
      ),
    );
}

/**
 * What was accepted and has not arrived. For a registration the table decides,
 * as one that got no answer may have committed.
 */
function losses(calls, arrived) {
  const {webhooks, readings, updates, creations, messages, registered} =
    arrived;
  const missing = (kind, has) =>
    calls.filter(call => call.kind === kind && accepted(call) && !has(call));
  const without = arrivals =>
    calls.filter(({value}) => registered.has(value) && !arrivals.has(value));
  return {
    'lost writes': missing('registration', ({value}) => registered.has(value)),
    'lost webhooks': [
      ...missing('report', ({value}) => webhooks.has(value)),
      ...without(webhooks),
    ],
    'lost messages': [
      ...missing('reading', ({value}) => readings.has(value)),
      ...without(messages),
    ],
    'lost change events': [
      ...missing('write', call =>
        updates.has(`${call.device}:${call.version}`),
      ),
      ...without(creations),
    ],
    'rows left in the outbox': arrived.waiting,
  };
}

/** What has arrived and should not have. */
function surplus(calls, {webhooks, readings, creations, messages, registered}) {
  const events = [webhooks, creations, messages];
  return {
    'refused writes that were kept': calls.filter(
      ({kind, value}) => kind === 'refusal' && registered.has(value),
    ),
    'events for a write that was rolled back': calls
      .filter(({kind}) => kind === 'registration' || kind === 'refusal')
      .filter(({value}) => !registered.has(value))
      .filter(({value}) => events.some(arrivals => arrivals.has(value))),
    'repeated effects': [...readings].filter(([, rows]) => rows.length > 1),
    'repeats with another id': events
      .flatMap(arrivals => [...arrivals])
      .filter(([, ids]) => new Set(ids).size > 1),
  };
}

/** How many events came more than once, which is allowed. */
function repeats({webhooks, creations, messages}) {
  return [webhooks, creations, messages]
    .flatMap(arrivals => [...arrivals.values()])
    .filter(ids => ids.length > 1).length;
}

/** From a call to its webhook's first attempt: the median between faults. */
function webhookWait(calls, faults, firstAttempts) {
  const waits = calls
    .filter(call => call.kind === 'report' && accepted(call))
    .filter(call => !faults.some(fault => overlaps(call, fault)))
    .map(({value, sent}) => (firstAttempts.get(value) ?? Infinity) - sent)
    .sort((a, b) => a - b);
  return waits[waits.length >> 1] ?? Infinity;
}

/** Calls that failed where the docs promise an answer. */
function failures(calls, faults, {reconnectMs}) {
  const expected = call =>
    call.kind === 'refusal' ? call.status === 409 : accepted(call);
  const excused = call =>
    faults.some(fault =>
      fault.target === 'database' ||
      (fault.target === 'link' && call.kind !== 'foreign write')
        ? call.status === 500 && overlaps(call, fault, reconnectMs)
        : fault.target === 'instance' &&
          call.instance === 0 &&
          call.error &&
          overlaps(call, fault, 100),
    );
  return calls.filter(call => !expected(call) && !excused(call));
}

module.exports = {
  accepted,
  failures,
  losses,
  repeats,
  staleReads,
  surplus,
  webhookWait,
};

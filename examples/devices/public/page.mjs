const MAX_ROWS = 6;

const $ = id => document.getElementById(id);

/** Text goes in as text: a device's name is never parsed as HTML. */
function element(tag, textContent, className = '') {
  return Object.assign(document.createElement(tag), {textContent, className});
}

function addRow(list, kind, text, aside) {
  const row = document.createElement('li');
  row.append(
    element('b', kind, kind),
    element('span', text),
    element('small', aside),
  );
  $(list).append(row);
  if ($(list).children.length > MAX_ROWS) $(list).firstChild.remove();
}

async function call(method, path, body) {
  const response = await fetch(path, {
    method,
    // The browser's own cache would hide the server's.
    cache: 'no-store',
    headers: body && {'content-type': 'application/json'},
    body: body && JSON.stringify(body),
  });
  const data = response.status === 204 ? undefined : await response.json();
  if (!response.ok) throw new Error(data.error.message);
  return {data, headers: response.headers};
}

/** Shows why an action failed, until the next one. */
function action(work) {
  return async event => {
    event?.preventDefault();
    $('problem').textContent = '';
    try {
      await work();
    } catch (error) {
      $('problem').textContent = `That failed: ${error.message}`;
    }
  };
}

async function read() {
  const start = performance.now();
  const {data, headers} = await call('GET', `devices/${$('device').value}`);
  const took = `${(performance.now() - start).toFixed(1)} ms`;
  const hit = /\bhit\b/.test(headers.get('cache-status'));
  addRow('reads', hit ? 'hit' : 'miss', data.name, took);
  return data;
}

async function choose() {
  $('name').value = (await read()).name;
  await read();
}

async function save() {
  const path = `devices/${$('device').value}`;
  await call('PATCH', path, {name: $('name').value});
  await read();
  await read();
  const {url} = (await call('GET', 'receiver')).data;
  const callbackUrl = `${url}?failures=${Number($('fail').checked)}`;
  await call('POST', `${path}/reports`, {callbackUrl});
}

function showDevice({id, name}) {
  const option = optionOf(id) ?? $('device').appendChild(new Option('', id));
  option.textContent = name;
}

function optionOf(id) {
  return [...$('device').options].find(option => option.value === String(id));
}

function onChange({type, target, data}) {
  const text = data ? `Device ${target}: ${data.name}` : `Device ${target}`;
  addRow('events', type, text, new Date().toLocaleTimeString());
  if (data) showDevice(data);
  else optionOf(target)?.remove();
}

function onAttempt({number, statusCode, delivered, retryAt}) {
  const text = `Attempt ${number}: ${statusCode ?? 'no answer'}`;
  const next = retryAt ? 'will be retried' : 'given up';
  const kind = delivered ? 'delivered' : 'failed';
  addRow('webhooks', kind, text, delivered ? 'signed' : next);
}

const streams = [
  ['devices/changes', onChange],
  ['webhooks/attempts', onAttempt],
].map(([path, handle]) => {
  const stream = new EventSource(path);
  stream.onmessage = event => handle(JSON.parse(event.data));
  stream.onopen = stream.onerror = showLink;
  return stream;
});

function showLink() {
  const states = streams.map(stream => stream.readyState);
  if (states.includes(EventSource.CLOSED)) {
    $('link').textContent = 'Disconnected. Reload the page.';
  } else {
    const waiting = states.includes(EventSource.CONNECTING);
    $('link').textContent = waiting ? 'Connecting…' : 'Listening';
  }
}

streams[0].addEventListener('gap', () =>
  addRow('events', 'gap', 'Some changes were missed', ''),
);
$('editor').addEventListener('submit', action(save));
$('device').addEventListener('change', action(choose));
$('read').addEventListener('click', action(read));

await action(async () => {
  const {data} = await call(
    'GET',
    'devices?filter[order]=id&filter[limit]=100',
  );
  if (data.length === 0)
    throw new Error('there is no device; POST one to /devices');
  data.forEach(showDevice);
  await choose();
})();

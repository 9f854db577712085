// Draws status.json once a second. All that comes from it is added as text nodes, never as markup.
'use strict';

const formatVersion = 1, pauseMs = 1000, patienceMs = 5000, keptSamples = 60;
const stages = {
  inputs: 'awaits inputs', reports: 'awaits reports', convergence: 'awaits the Convergence Module',
  execution: 'executing', signatures: 'awaits signatures', committed: 'committed',
};
// By channel: the last reading, and the rates between readings.
const histories = new Map();
let latest;

function element(tag, classes, ...children) {
  const made = document.createElement(tag);
  made.className = classes;
  made.append(...children.filter(Boolean));
  return made;
}
const span = (classes, text) => text && element('span', classes, text);
const row = (...children) => element('div', 'row', ...children);
const number = value => Math.round(value).toLocaleString('en');

function marginText(margin, parts) {
  const count = `${margin.working} of ${margin.total} ${parts}`;
  if (margin.spare < 0) return `${count}, needs ${margin.needed}`;
  if (margin.spare === 0) return `${count}, none to spare`;
  return `${count}, can lose ${margin.unsure ? 'at most ' : ''}${margin.spare}`;
}

// A node that is alone in its superleaf is always the monitor, so that goes unsaid.
function drawNode(node, self, alone) {
  const heard = node.heard;
  let detail = node.state === 'unknown' ? 'not heard here' : 'height unknown';
  if (heard) {
    detail = `height ${number(heard.height)}`;
    if (!heard.current) detail += `, ${number(heard.seconds_ago)} s ago`;
    else if (node.lag) detail += `, lag ${number(node.lag)}`;
  }
  const drawn = element('div', `node row ${node.state}`,
    span('word', node.state), span(node.id === self.node ? 'word' : '', node.name),
    span('faint', !alone && heard?.monitor && node.state !== 'down' && 'monitor'), span('faint end', detail));
  drawn.title = `${node.address}, ${detail}`;
  return drawn;
}

function drawGroup(group, self) {
  const { spare, working, total } = group.margin;
  const tone = spare < 0 || group.excluded ? 'stalled' : working < total ? 'degraded' : 'healthy';
  return element('section', `box ${tone}`,
    element('div', '',
      row(element('h2', '', group.name), span('word', group.excluded && 'excluded'), span('faint end', `tolerates ${group.byzantine} Byzantine`)),
      span('faint', marginText(group.margin, 'superleaves'))),
    ...group.superleaves.map(superleaf => element('div', 'superleaf',
      row(element('h3', '', superleaf.name), span('faint', superleaf.name === group.leader && 'leader'),
        span('faint end', superleaf.nodes.length > 1 ? marginText(superleaf.margin, 'nodes') : superleaf.msp_id)),
      ...superleaf.nodes.map(node => drawNode(node, self, superleaf.nodes.length === 1)))));
}

function drawCycle(cycle) {
  const missing = cycle.missing?.join(', '), waits = cycle.stage === 'inputs' || cycle.stage === 'reports';
  const tone = cycle.stage !== 'committed' ? 'open' : missing ? 'absent' : 'committed';
  return element('div', `cycle ${tone}`, span('word', number(cycle.number)), span('', stages[cycle.stage] ?? cycle.stage),
    span('faint', missing && `${waits ? 'of' : 'without'} ${missing}`));
}

function drawPipeline(channel) {
  const cycles = channel.pipeline ?? [], open = cycles.filter(cycle => cycle.stage !== 'committed').length;
  return element('section', 'box', row(element('h2', '', 'Cycles'), span('faint', open ? `${open} open` : 'none open')),
    element('div', 'cycles', ...cycles.map(drawCycle)));
}

// A null among the values is a second with nothing to measure.
function drawChart(title, unit, values) {
  const namespace = 'http://www.w3.org/2000/svg', peak = Math.max(0, ...values), last = values.at(-1) ?? null;
  const chart = document.createElementNS(namespace, 'svg');
  chart.setAttribute('viewBox', `0 0 ${keptSamples - 1} 1`);
  chart.setAttribute('preserveAspectRatio', 'none');
  const points = values.map((value, i) => value === null ? '|' : `${keptSamples - values.length + i},${1 - value / (peak || 1)}`);
  for (const run of points.join(' ').split('|').map(text => text.trim()).filter(Boolean)) {
    const line = chart.appendChild(document.createElementNS(namespace, 'polyline'));
    line.setAttribute('points', `${run.split(' ')[0]} ${run}`); // so that a lone point shows
  }
  return element('section', 'box',
    row(element('h2', '', title), span('big', last === null ? '–' : number(last)), span('faint', unit), span('faint end', `peak ${number(peak)}`)), chart);
}

function drawVerdict(channel, self) {
  const facts = [`height ${number(channel.height)}`], expiry = self.expiries?.[0];
  if (channel.groups) {
    facts.push(`cycle ${number(channel.cycle)}`, marginText(channel.margin, 'groups'));
    if (channel.convergence) facts.push(marginText(channel.convergence, 'superleaves'));
  } else if (self.follower) {
    facts.push('this node follows the channel; ask a consenter for the tree');
  }
  return element('section', `box ${channel.health}`,
    row(span('word big', channel.health), span('', facts.join(' · ')),
      span('faint end', expiry && `first expiry ${expiry.end.slice(0, 10)} (${expiry.role})`)),
    channel.problems && element('ul', '', ...channel.problems.map(problem => element('li', '', problem))));
}

function drawTabs(chosen) {
  const tabs = latest.channels.map(channel => {
    const tab = element('a', channel.health, channel.health === 'healthy' ? channel.name : `${channel.name} (${channel.health})`);
    tab.href = `#${channel.name}`;
    if (channel === chosen) tab.setAttribute('aria-current', 'page');
    return tab;
  });
  const nav = document.getElementById('channels');
  // Replacing equal tabs would take the keyboard's focus away.
  if (tabs.length !== nav.children.length || tabs.some((tab, i) => !tab.isEqualNode(nav.children[i]))) nav.replaceChildren(...tabs);
}

function draw() {
  const main = document.getElementById('channel'), witness = document.getElementById('witness');
  const channel = latest.channels.find(({ name }) => `#${name}` === location.hash) ?? latest.channels[0];
  drawTabs(channel);
  if (!channel) {
    document.title = 'RCanopus';
    witness.textContent = '';
    main.replaceChildren(element('p', 'box', 'This node has joined no channel. Join one with osnadmin channel join.'));
    return;
  }
  const self = channel.witnesses[0], history = histories.get(channel.name);
  document.title = `${channel.name}: ${channel.health} · RCanopus`;
  witness.textContent = `as seen by ${self.name || 'this node'} (${self.release}) at ${new Date(latest.time).toLocaleTimeString()}`;
  main.replaceChildren(drawVerdict(channel, self),
    element('div', 'columns', drawChart('Throughput', 'tx/s', history.rates), drawChart('Cycle latency', 'ms', history.latencies)));
  if (channel.groups) {
    main.append(drawPipeline(channel), element('div', 'columns', ...channel.groups.map(group => drawGroup(group, self))));
  }
}

function record(report) {
  for (const name of histories.keys()) {
    if (!report.channels.some(channel => channel.name === name)) histories.delete(name);
  }
  for (const channel of report.channels) {
    const now = { ...channel.witnesses[0], at: Date.parse(report.time) };
    const { before, rates, latencies } = histories.get(channel.name) ?? { rates: [], latencies: [] };
    if (before && now.at > before.at) { // a count that falls shows a restart
      const transactions = now.transactions - before.transactions, cycles = now.timed_cycles - before.timed_cycles;
      const seconds = now.cycle_seconds - before.cycle_seconds;
      rates.push(transactions < 0 ? null : 1000 * transactions / (now.at - before.at));
      latencies.push(cycles > 0 && seconds >= 0 ? 1000 * seconds / cycles : null);
    }
    histories.set(channel.name, { before: now, rates: rates.slice(-keptSamples), latencies: latencies.slice(-keptSamples) });
  }
}

async function poll() {
  let failure = '';
  try {
    const response = await fetch('status.json', { signal: AbortSignal.timeout(patienceMs) });
    if (!response.ok) throw new Error(`HTTP ${response.status}`);
    const report = await response.json();
    if (report.version !== formatVersion) throw new Error('it has another release now; reload the page');
    record(latest = report);
    draw();
  } catch (error) {
    failure = `No status from this node (${error.message}). What is shown is old. Check that it runs, or open another node's page.`;
    document.title = 'no answer · RCanopus';
  }
  Object.assign(document.getElementById('notice'), { textContent: failure, hidden: !failure });
  document.getElementById('channel').classList.toggle('stale', Boolean(failure));
  setTimeout(poll, pauseMs);
}

addEventListener('hashchange', () => latest && draw());
poll();

import { SOURCE_LABELS } from './activity.js';
import { formatBytes, formatDuration } from './format.js';

/** Runs in the browser. Everything from the server goes in as text, never as markup. */
export const SCRIPT = `
${formatBytes.toString()}
${formatDuration.toString()}
const sources = ${JSON.stringify(SOURCE_LABELS)};
const byId = (id) => document.getElementById(id);
const clock = (time) => new Date(time).toLocaleTimeString();
const shown = new Map();

function make(tag, properties, ...children) {
  const element = Object.assign(document.createElement(tag), properties);
  element.append(...children);
  return element;
}
const cell = (className, content) => make('td', { className }, content);

// Redrawing what has not changed would lose the focus and the selection.
function changed(id, value) {
  const text = JSON.stringify(value);
  return shown.get(id) !== text && shown.set(id, text);
}

function fill(id, items, cells) {
  if (!changed(id, items)) return;
  const section = byId(id);
  section.querySelector('table').hidden = items.length === 0;
  section.querySelector('.empty').hidden = items.length > 0;
  section.querySelector('tbody').replaceChildren(...items.map((item) => make('tr', {}, ...cells(item))));
}

function bar({ name, bytes, total }) {
  return make('progress', { ariaLabel: name, ...(total && bytes && { max: total, value: Math.min(bytes, total) }) });
}

function copyable({ title, command }) {
  const code = make('code', {}, command);
  const button = make('button', { type: 'button', ariaLabel: 'Copy: ' + title }, 'Copy');
  button.addEventListener('click', async () => {
    // The clipboard API is missing on plain HTTP, except on localhost.
    const bySelection = () => (getSelection().selectAllChildren(code), document.execCommand('copy'));
    const copied = await (navigator.clipboard?.writeText(command).then(() => true, bySelection) ?? bySelection());
    byId('notice').textContent = button.textContent = copied ? 'Copied' : 'Selected';
    setTimeout(() => ((button.textContent = 'Copy'), (byId('notice').textContent = '')), 2000);
  });
  return [make('h3', {}, title), make('div', { className: 'command' }, make('pre', {}, code), button)];
}

function setDaemon(text, className) {
  if (changed('daemon', text)) Object.assign(byId('daemon'), { textContent: text, className });
}

function draw(status) {
  const { size, maxSize } = status.store;
  setDaemon(status.daemon.text, status.daemon.connected ? 'connected' : 'warn');
  const figures = {
    version: status.version,
    registries: status.registries.join(', '),
    pullCount: status.pullCount,
    buildCount: status.builds.length,
    size: !maxSize ? 'in a registry' : size === undefined ? 'counting' : formatBytes(size) + ' of ' + formatBytes(maxSize),
    saved: formatBytes(status.bytesSaved),
  };
  for (const [id, value] of Object.entries(figures)) if (changed(id, value)) byId(id).textContent = value;
  fill('tasks', status.tasks, (task) => [
    cell('soft', task.kind), cell('wide name', task.name), cell('', bar(task)),
    cell('optional', formatBytes(task.bytes) + (task.total ? ' of ' + formatBytes(Math.max(task.total, task.bytes)) : '')),
  ]);
  fill('pulls', status.pulls.slice(0, 10), (pull) => [
    cell('soft optional', clock(pull.time)), cell('wide name', pull.image), cell(pull.source, sources[pull.source]),
    cell('', formatDuration(pull.ms)), cell('soft optional', pull.user ?? pull.client),
  ]);
  fill('builds', status.builds.slice(0, 20), (build) => [
    cell('wide name', build.image), cell('soft name optional', build.digest.slice(7, 19)),
    cell('', formatBytes(build.size)), cell('soft optional', new Date(build.updated).toLocaleString()),
  ]);
  fill('problems', status.problems.slice(0, 10), (problem) => [
    cell('soft optional', clock(problem.time)), cell(problem.level, problem.level), cell('wide', problem.msg),
  ]);
  if (changed('commands', status.setUp)) byId('commands').replaceChildren(...status.setUp.flatMap(copyable));
}

async function refresh() {
  try {
    const response = await fetch(location.origin + '/api/status');
    if (!response.ok) throw new Error(response.statusText);
    draw(await response.json());
  } catch {
    setDaemon('autoregistry does not answer; retrying', 'error');
  }
  setTimeout(refresh, document.hidden ? 5000 : 700);
}
refresh();
`;

// Runs in the browser.
import { describeNodes, describeState, mostUrgentFirst, workloadName } from '../workloads.js';
import { describeOwnership, formatBytes, formatDuration, SOURCE_LABELS } from '../format.js';
import type { WorkloadStatus } from '../workloads.js';
import type { Snapshot } from '../snapshot.js';
import { byId, cell, changed, clock, fill, make } from './elements.js';
import { drawHistory } from './history.js';

function bar({ name, bytes, total }: Snapshot['tasks'][number]): Node {
  const amount = total && bytes ? { max: total, value: Math.min(bytes, total) } : {};
  return make('progress', { ariaLabel: name, ...amount });
}

async function copy(code: HTMLElement): Promise<boolean> {
  try {
    await navigator.clipboard.writeText(code.textContent ?? '');
    return true;
  } catch {
    // The clipboard API is missing on plain HTTP, except on localhost.
    getSelection()?.selectAllChildren(code);
    return document.execCommand('copy');
  }
}

function copyable({ title, command }: Snapshot['setUp'][number]): Node[] {
  const code = make('code', {}, command);
  const button = make('button', { type: 'button', ariaLabel: `Copy: ${title}` }, 'Copy');
  const confirm = (copied: boolean): void => {
    byId('notice').textContent = button.textContent = copied ? 'Copied' : 'Selected';
    setTimeout(() => ((button.textContent = 'Copy'), (byId('notice').textContent = '')), 2000);
  };
  button.addEventListener('click', () => void copy(code).then(confirm));
  return [make('h3', {}, title), make('div', { className: 'command' }, make('pre', {}, code), button)];
}

function setDaemon(text: string, className: string): void {
  if (changed('daemon', text)) Object.assign(byId('daemon'), { textContent: text, className });
}

function describeStore({ size, maxSize }: Snapshot['store']): string {
  if (!maxSize) return 'in a registry';
  return size === undefined ? 'counting' : `${formatBytes(size)} of ${formatBytes(maxSize)}`;
}

const STATE_COLOURS = {
  current: 'local',
  updating: 'cache',
  outdated: 'warn',
  waiting: 'warn',
  crashing: 'error',
};

function stateCell(workload: WorkloadStatus): Node {
  const { state, failed, fix, log } = workload;
  return make(
    'td',
    { className: `wrap ${failed && state !== 'crashing' ? 'warn' : STATE_COLOURS[state]}` },
    describeState(workload),
    ...(fix ? [make('div', { className: 'soft' }, 'Run: ', make('code', {}, fix))] : []),
    ...(log?.length ? [make('pre', { className: 'log name' }, log.join('\n'))] : []),
  );
}

function draw(status: Snapshot): void {
  setDaemon(status.daemon.text, status.daemon.connected ? 'connected' : 'warn');
  const figures = {
    version: status.version,
    registries: status.registries.join(', '),
    pullCount: status.pullCount,
    buildCount: status.builds.length,
    size: describeStore(status.store),
    saved: formatBytes(status.bytesSaved),
  };
  for (const [id, value] of Object.entries(figures))
    if (changed(id, value)) byId(id).textContent = String(value);
  fill('notices', status.notices, (notice) => [
    cell('soft optional', clock(notice.time)),
    cell('wide warn', notice.text),
  ]);
  if (
    changed(
      'nodes',
      status.clusters.map((cluster) => [cluster.name, describeNodes(cluster)]),
    )
  ) {
    byId('nodes').replaceChildren(
      ...status.clusters.map((cluster) =>
        make(
          'p',
          {},
          make('strong', {}, cluster.name),
          make('span', { className: 'soft' }, ` ${describeNodes(cluster)}`),
        ),
      ),
    );
  }
  const workloads = status.clusters
    .flatMap(({ name, workloads }) => workloads.map((workload) => ({ cluster: name, ...workload })))
    .sort(mostUrgentFirst);
  fill('clusters', workloads, (workload) => [
    cell('soft optional', workload.cluster),
    cell('wrap name', workloadName(workload)),
    cell('wrap name', workload.image.replace(/^docker\.io\/library\//, '')),
    stateCell(workload),
  ]);
  const otherActs = drawHistory(status);
  fill('acts', otherActs.slice(0, 10), (act) => [
    cell('soft optional', clock(act.time)),
    cell('soft optional', act.cluster),
    make('td', { className: 'wide' }, act.text, make('div', { className: 'soft' }, act.undo)),
  ]);
  fill('tasks', status.tasks, (task) => [
    cell('soft', task.kind),
    cell('wide name', task.name),
    cell('', bar(task)),
    cell(
      'optional',
      formatBytes(task.bytes) + (task.total ? ` of ${formatBytes(Math.max(task.total, task.bytes))}` : ''),
    ),
  ]);
  fill('pulls', status.pulls.slice(0, 10), (pull) => [
    cell('soft optional', clock(pull.time)),
    cell('wide name', pull.image),
    cell(pull.source, SOURCE_LABELS[pull.source]),
    cell('', formatDuration(pull.ms)),
    cell('soft optional', pull.user ?? pull.client),
  ]);
  const builds = status.builds
    .slice(0, 20)
    .map((build) => ({ ...build, ownership: build.owner && describeOwnership(build.owner, Date.now()) }));
  fill('builds', builds, (build) => [
    make(
      'td',
      { className: 'wide' },
      make('span', { className: 'name' }, build.image),
      ...(build.ownership
        ? [make('div', { className: build.owner?.awaySince ? 'warn' : 'soft' }, build.ownership)]
        : []),
      ...(build.owner?.warning ? [make('div', { className: 'warn' }, build.owner.warning)] : []),
    ),
    cell('soft name optional', build.digest.slice(7, 19)),
    cell('', formatBytes(build.size)),
    cell('soft optional', new Date(build.updated).toLocaleString()),
  ]);
  fill('problems', status.problems.slice(0, 10), (problem) => [
    cell('soft optional', clock(problem.time)),
    cell(problem.level, problem.level),
    cell('wide', problem.msg),
  ]);
  if (changed('commands', status.setUp)) byId('commands').replaceChildren(...status.setUp.flatMap(copyable));
}

async function refresh(): Promise<void> {
  try {
    const response = await fetch(`${location.origin}/api/status`);
    if (!response.ok) throw new Error(response.statusText);
    draw((await response.json()) as Snapshot);
  } catch {
    setDaemon('autoregistry does not answer; retrying', 'error');
  }
  setTimeout(() => void refresh(), document.hidden ? 5000 : 700);
}

void refresh();

// Runs in the browser. A build's row has all that the proxy did for it, folded.
import type { ActRecord } from '../activity.js';
import { type PastBuild, shortCommit } from '../builds.js';
import { formatAge, formatBytes } from '../format.js';
import type { Snapshot } from '../snapshot.js';
import { cell, clock, fill, make } from './elements.js';

const OUTCOME_COLOURS = { ran: 'local', crashed: 'error', 'never deployed': 'soft' };
/** The rows that the user has unfolded, which stay so when the table is drawn again. */
const unfolded = new Set<string>();

/** A tag may have had one image twice. The act is then for the newest of those builds that is older than it. */
function buildOf({ image, id, time }: ActRecord, builds: PastBuild[]): PastBuild | undefined {
  const same = builds.filter((build) => build.image === image && build.id === id);
  return same.find((build) => build.time <= time) ?? same.at(-1);
}

function foldedActs(key: string, acts: ActRecord[]): Node | string {
  if (acts.length === 0) return '';
  const details = make(
    'details',
    { open: unfolded.has(key) },
    make('summary', {}, acts.length === 1 ? '1 change' : `${acts.length} changes`),
    ...acts.map(({ time, cluster, text, undo }) =>
      make('div', {}, `${clock(time)} ${cluster}: ${text}`, make('div', { className: 'soft' }, undo)),
    ),
  );
  details.addEventListener('toggle', () => (details.open ? unfolded.add(key) : unfolded.delete(key)));
  return details;
}

/** Gives the acts that belong to no build in the table. */
export function drawHistory({ history, acts }: Snapshot): ActRecord[] {
  const rows = history.map((build, index) => ({
    ...build,
    isFirst: history[index - 1]?.image !== build.image,
    age: formatAge(Date.now() - Date.parse(build.time)),
    acts: acts.filter((act) => buildOf(act, history) === build).reverse(),
  }));
  fill('history', rows, (row) => [
    cell('wrap name', row.isFirst ? row.image.replace(/^docker\.io\/library\//, '') : ''),
    cell('', row.current ? make('strong', {}, `${row.number}, current`) : String(row.number)),
    cell('soft optional', row.age),
    cell('soft name optional', row.id.slice(7, 19)),
    cell('optional', row.changed === undefined ? '' : formatBytes(row.changed)),
    cell('soft name optional', shortCommit(row.commit)),
    cell(OUTCOME_COLOURS[row.outcome], row.outcome),
    cell('wrap acts', foldedActs(`${row.image} ${row.number}`, row.acts)),
  ]);
  return acts.filter((act) => !buildOf(act, history));
}

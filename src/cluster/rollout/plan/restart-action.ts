import { shorten } from '../../../base/oci/reference.js';
import type { Snapshot } from '../snapshot.js';
import { awaiting, restartObstacles } from './readiness.js';
import type { Judged } from './restart-decision.js';
import { markOf } from './restart-marks.js';
import { type Action, keys, type Obstacle } from './steps.js';
import type { Usage } from './usage.js';

/** The new pods will need every image of the workload, not only the one that causes the restart. */
function obstaclesOf(usage: Usage, snapshot: Snapshot): Obstacle[] {
  const { tag, build, image } = usage;
  if (tag?.inspected === false)
    return [awaiting(keys.inspect(image), `inspecting ${shorten(image)}`, snapshot)];
  return build ? restartObstacles(usage, build, snapshot) : [];
}

/** Plans the restart of one workload, or the deletion of a pod that blocks it. It gives at most one action. */
export function planRestart(usages: Judged[], snapshot: Snapshot): Action[] {
  const { workload } = usages[0]!;
  const due = usages.flatMap(({ image, decision }) =>
    decision?.do === 'restart' ? { image, ...decision } : [],
  );
  if (due.length > 0) {
    const obstacles = usages.flatMap((usage) => obstaclesOf(usage, snapshot));
    const marks = Object.fromEntries(
      usages.flatMap(({ image, build }) => (build ? [[image, markOf(build)]] : [])),
    );
    return [
      {
        do: 'restart',
        key: keys.restart(workload),
        version: `${Object.values(marks).join()} ${workload.controller?.metadata.generation}`,
        workload,
        images: due.map(({ image }) => image),
        marks,
        ...(snapshot.isShared && {
          pullAlways: workload.references.filter(
            ({ name, pullPolicy }) => name in marks && pullPolicy !== 'Always',
          ),
        }),
        reason: due.map(({ reason }) => reason).join(' and '),
        waitsFor: obstacles,
      },
    ];
  }
  const stuck = usages.find(({ decision }) => decision?.do === 'delete');
  if (stuck?.decision?.do !== 'delete') return [];
  const { pod } = stuck.decision;
  const reason = `it is unready, which keeps its StatefulSet from rolling out ${shorten(stuck.image)}`;
  const waitsFor = usages.flatMap((usage) => obstaclesOf(usage, snapshot));
  return [{ do: 'delete', key: keys.pod(pod), pod, images: [stuck.image], reason, waitsFor }];
}

// A restart leaves two marks. The pod template's annotation says which builds the template is for, and
// `kubectl rollout undo` takes it back. The workload's label says which builds it has been restarted for, and
// stays: an undo restores a Deployment's annotations, but not its labels. A label without its annotation is an undo.
import { hashName } from '../../../base/oci/digest.js';
import { parseJson } from '../../../base/oci/manifest.js';
import type { Metadata, Pod } from '../../kubernetes/objects.js';
import type { DesiredImage, ImageReference, SentRestart, Snapshot, Workload } from '../snapshot.js';

const RESTARTED_AT = 'kubectl.kubernetes.io/restartedAt';
const BUILDS_ANNOTATION = 'autoregistry/builds';
const LABEL_PREFIX = 'autoregistry/build-';

const labelOf = (image: string): string => LABEL_PREFIX + hashName(image).slice(0, 12);

export const markOf = ({ fingerprint, movedAt }: DesiredImage): string => `${fingerprint}.${movedAt}`;

/** Whether a mark is for this build. If the tag has left the image and come back since, that counts as a new build. */
function isFor(mark: unknown, build: DesiredImage): boolean {
  const [fingerprint, movedAt = Infinity] = String(mark).split('.');
  return fingerprint === build.fingerprint && Number(movedAt) >= build.movedAt;
}

export function marksIn(
  metadata: Pick<Metadata, 'annotations'> | undefined,
  key: string,
): Record<string, unknown> {
  const marks = parseJson(metadata?.annotations[key] ?? '');
  return typeof marks === 'object' ? { ...marks } : {};
}

/** The time of a workload's latest restart, by us or by the user. */
export const restartTimeOf = ({ kind, controller, template }: Workload): string | undefined =>
  kind === 'Rollout' ? controller?.spec.restartAt : template?.metadata.annotations[RESTARTED_AT];

/** Whether the pod is from before that restart. */
export function isSuperseded({ metadata }: Pod, workload: Workload): boolean {
  const time = restartTimeOf(workload);
  if (workload.kind !== 'Rollout') return metadata.annotations[RESTARTED_AT] !== time;
  return Date.parse(metadata.creationTimestamp ?? '') < Date.parse(time ?? '');
}

export function sentFor(
  { controller }: Workload,
  image: string,
  build: DesiredImage,
  snapshot: Snapshot,
): SentRestart | undefined {
  const sent = controller && snapshot.sentRestart(controller.metadata.uid);
  return isFor(sent?.marks[image], build) ? sent : undefined;
}

/** It is `sent` from our patch until the watch shows that patch. */
export type RestartState = 'none' | 'sent' | 'in force' | 'undone';

/** What has become of the restart for a build. */
export function restartOf(
  workload: Workload,
  image: string,
  build: DesiredImage,
  snapshot: Snapshot,
): RestartState {
  const { kind, controller, template } = workload;
  if (!controller) return 'none';
  const { labels, resourceVersion } = controller.metadata;
  const sent = sentFor(workload, image, build, snapshot);
  if (sent && sent.resourceVersion === resourceVersion) return 'sent';
  const label = labels[labelOf(image)];
  const isRecorded = sent !== undefined || isFor(label, build);
  // Version 0.2 wrote only the annotation, and no label.
  if (!isRecorded && label !== undefined) return 'none';
  const marked = kind === 'Rollout' ? controller : template;
  if (marksIn(marked?.metadata, BUILDS_ANNOTATION)[image] === build.fingerprint) return 'in force';
  /** @guard an undo stands */
  return isRecorded ? 'undone' : 'none';
}

/** A Rollout replaces the pods that are older than this time, so it must be after theirs whatever our clock says. */
export function newRestartTime({ kind, pods }: Workload, now: number): string {
  if (kind !== 'Rollout') return new Date(now).toISOString();
  const afterPods = pods.map(({ metadata }) => (Date.parse(metadata.creationTimestamp ?? '') || 0) + 1000);
  return new Date(Math.max(now, ...afterPods)).toISOString().replace(/\.\d+/, '');
}

/**
 * The patch that restarts a workload. It changes the pod template as `kubectl rollout restart` does, so that the
 * workload's strategy and probes apply. For an Argo Rollout that would start a canary, so it gets `restartAt`.
 */
export function restartPatch(
  kind: string,
  { labels: before }: Metadata,
  marks: Record<string, string>,
  time: string,
  pullAlways: ImageReference[] = [],
): { metadata: object; spec: object } {
  const entries = Object.entries(marks);
  const earlier = Object.keys(before).filter((key) => key.startsWith(LABEL_PREFIX));
  const labels = {
    ...Object.fromEntries(earlier.map((key) => [key, null])),
    ...Object.fromEntries(entries.map(([image, mark]) => [labelOf(image), mark])),
  };
  const builds = Object.fromEntries(entries.map(([image, mark]) => [image, mark.split('.')[0]]));
  const annotations = { [BUILDS_ANNOTATION]: JSON.stringify(builds) };
  if (kind === 'Rollout') return { metadata: { labels, annotations }, spec: { restartAt: time } };
  const template = {
    metadata: { annotations: { [RESTARTED_AT]: time, ...annotations } },
    ...(pullAlways.length > 0 && { spec: pullingAlways(pullAlways) }),
  };
  return { metadata: { labels }, spec: { template } };
}

function pullingAlways(references: ImageReference[]): object {
  const spec: Record<string, object[]> = {};
  for (const { list, item: name } of references)
    (spec[list] ??= []).push(
      list === 'volumes' ? { name, image: { pullPolicy: 'Always' } } : { name, imagePullPolicy: 'Always' },
    );
  return spec;
}

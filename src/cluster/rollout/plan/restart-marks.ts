// A restart leaves two marks. The pod template's annotation says which builds the template is for, and
// `kubectl rollout undo` takes it back. The workload's label says which builds it has been restarted for, and
// stays: an undo restores a Deployment's annotations, but not its labels. A label without its annotation is an undo.
import { hashName } from '../../../base/oci/digest.js';
import { parseJson } from '../../../base/oci/manifest.js';
import type { Metadata } from '../../kubernetes/objects.js';
import type { DesiredImage, ImageReference, Snapshot, Workload } from '../snapshot.js';

export const RESTARTED_AT = 'kubectl.kubernetes.io/restartedAt';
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

/** What has become of the restart for a build. It is `sent` from our patch until the watch shows that patch. */
export function restartOf(
  { controller, template }: Workload,
  image: string,
  build: DesiredImage,
  snapshot: Snapshot,
): 'none' | 'sent' | 'in force' | 'undone' {
  if (!controller) return 'none';
  const { uid, labels, generation } = controller.metadata;
  const sent = snapshot.sentRestart(uid);
  const wasSent = isFor(sent?.marks[image], build);
  if (wasSent && generation <= sent!.generation) return 'sent';
  const label = labels[labelOf(image)];
  const isRecorded = wasSent || isFor(label, build);
  // Version 0.2 wrote only the annotation, and no label.
  if (!isRecorded && label !== undefined) return 'none';
  if (marksIn(template?.metadata, BUILDS_ANNOTATION)[image] === build.fingerprint) return 'in force';
  /** @guard an undo stands */
  return isRecorded ? 'undone' : 'none';
}

/**
 * The patch that restarts a workload. It changes the pod template as `kubectl rollout restart` does, so that the
 * workload's strategy and probes apply.
 */
export function restartPatch(
  { labels }: Metadata,
  marks: Record<string, string>,
  now: number,
  pullAlways: ImageReference[] = [],
): { metadata: object; spec: object } {
  const entries = Object.entries(marks);
  const earlier = Object.keys(labels).filter((key) => key.startsWith(LABEL_PREFIX));
  const builds = Object.fromEntries(entries.map(([image, mark]) => [image, mark.split('.')[0]]));
  const annotations = {
    [RESTARTED_AT]: new Date(now).toISOString(),
    [BUILDS_ANNOTATION]: JSON.stringify(builds),
  };
  return {
    metadata: {
      labels: {
        ...Object.fromEntries(earlier.map((key) => [key, null])),
        ...Object.fromEntries(entries.map(([image, mark]) => [labelOf(image), mark])),
      },
    },
    spec: {
      template: {
        metadata: { annotations },
        ...(pullAlways.length > 0 && { spec: pullingAlways(pullAlways) }),
      },
    },
  };
}

function pullingAlways(references: ImageReference[]): object {
  const spec: Record<string, object[]> = {};
  for (const { list, item: name } of references)
    (spec[list] ??= []).push(
      list === 'volumes' ? { name, image: { pullPolicy: 'Always' } } : { name, imagePullPolicy: 'Always' },
    );
  return spec;
}

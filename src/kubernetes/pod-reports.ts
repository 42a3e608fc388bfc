// What a cluster can tell about a failing pod, beyond the pod's own status.
import { getJson, type KubernetesApi, objectPath, withQuery } from './api.js';
import type { Metadata } from './objects.js';

const LOG_LINES = 10;
const LONGEST_LINE = 500;
const MOST_BYTES = 256 * 1024;

/** `previous` asks for the run before the container's present one. */
export async function lastLogLines(
  api: KubernetesApi,
  pod: Metadata,
  container: string,
  previous: boolean,
): Promise<string[]> {
  const query = {
    container,
    previous: `${previous}`,
    tailLines: `${LOG_LINES}`,
    limitBytes: `${MOST_BYTES}`,
  };
  const log = (await api.get(withQuery(`${objectPath('Pod', pod)}/log`, query))).trimEnd();
  return log ? log.split(/\r?\n/).map((line) => line.slice(0, LONGEST_LINE)) : [];
}

/**
 * Finds why a pod's last pull failed, in the pod's events. During the back-off, the pod's status no longer has the
 * cause.
 */
export async function lastPullError(
  api: KubernetesApi,
  { namespace, uid }: Metadata,
  image: string,
): Promise<string | undefined> {
  const path = withQuery(`/api/v1/namespaces/${encodeURIComponent(namespace)}/events`, {
    fieldSelector: `involvedObject.uid=${uid},reason=Failed`,
  });
  const { items } = await getJson<{ items?: { message?: string; lastTimestamp?: string }[] }>(api, path);
  const prefix = `Failed to pull image "${image}": `;
  return (items ?? [])
    .filter(({ message }) => message?.startsWith(prefix))
    .sort((a, b) => String(a.lastTimestamp).localeCompare(String(b.lastTimestamp)))
    .at(-1)
    ?.message?.slice(prefix.length);
}

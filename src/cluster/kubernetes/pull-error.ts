import { getJson, type KubernetesApi, withQuery } from './api.js';
import type { Metadata } from './objects.js';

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

// The causes that Kubernetes gives only in events.
import { getJson, type KubernetesApi, withQuery } from './api.js';
import type { Metadata } from './objects.js';

interface Event {
  reason?: string;
  message?: string;
  lastTimestamp?: string;
}

/** Oldest first. */
async function eventsOf(api: KubernetesApi, { namespace, uid }: Metadata): Promise<Event[]> {
  const path = withQuery(`/api/v1/namespaces/${encodeURIComponent(namespace)}/events`, {
    fieldSelector: `involvedObject.uid=${uid}`,
  });
  const { items } = await getJson<{ items?: Event[] | null }>(api, path);
  return (items ?? []).sort((a, b) => String(a.lastTimestamp).localeCompare(String(b.lastTimestamp)));
}

/** Why a pod's last pull failed. During the back-off, the pod's status no longer has the cause. */
export async function lastPullError(
  api: KubernetesApi,
  pod: Metadata,
  image: string,
): Promise<string | undefined> {
  const prefix = `Failed to pull image "${image}": `;
  return (await eventsOf(api, pod))
    .findLast(({ message }) => message?.startsWith(prefix))
    ?.message?.slice(prefix.length);
}

/** Why a controller could not create a pod, unless it has created one since. */
export async function lastCreateError(api: KubernetesApi, controller: Metadata): Promise<string | undefined> {
  const tries = (await eventsOf(api, controller)).filter(({ reason }) =>
    /^(Failed|Successful)Create$/.test(reason ?? ''),
  );
  // Times are in whole seconds, so a failure in the second of the last success counts.
  return tries.findLast(
    ({ reason, lastTimestamp }) => reason === 'FailedCreate' && lastTimestamp === tries.at(-1)!.lastTimestamp,
  )?.message;
}

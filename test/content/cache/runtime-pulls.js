import { startFaults } from '../../rig/faults.js';
import { image } from '../../rig/images.js';
import { startProxy, urlOf } from '../../rig/proxy.js';
import { ACCEPT } from '../../rig/registry.js';

export const RUNTIME = { 'user-agent': 'containerd/2.1.0', accept: `${ACCEPT}, */*` };

/**
 * A proxy in front of a registry, and a way to pull from it one request at a time, as a runtime would. Unless the
 * registry is `plain`, it redirects each blob, and `front` is its CDN too.
 */
export async function startPulls(t, registry, { plain, ...options } = {}) {
  const front = await startFaults(t, registry.url, { tls: true });
  const entry = plain ? front : await startFaults(t, front.url, { tls: true });
  if (!plain)
    entry.on(/^GET .*\/blobs\//, ({ url }, response) =>
      response.writeHead(307, { location: front.url + url }).end(),
    );
  const proxy = await startProxy(t, { registries: { 'up.test': entry.settings } }, options);
  t.afterEach(front.heal);

  let count = 0;
  /** Publishes an image, and fetches its manifest as a client would. */
  async function resolved(layers, headers = RUNTIME, repository = `app${++count}`) {
    const made = await registry.put(`${repository}:${++count}`, await image(layers));
    await proxy.manifest(`up.test/${repository}:${count}`, { headers });
    return {
      ...made,
      name: `up.test/${repository}:${count}`,
      open: ({ digest }, more) =>
        proxy.open(urlOf(`up.test/${repository}@${digest}`, 'blobs'), { headers: { ...headers, ...more } }),
      read: ({ digest }, more) =>
        proxy.blob(`up.test/${repository}`, digest, { headers: { ...headers, ...more } }),
      requests: () => made.layers.map(({ digest }) => front.count(new RegExp(`^GET .*${digest}`))),
    };
  }
  return { front, proxy, resolved };
}

import { createServer } from 'node:https';
import { startFaults } from './faults.js';
import { image } from './images.js';
import { addNames } from './network.js';
import { testPki } from './pki.js';
import { listen } from './processes.js';
import { startRegistry } from './registry.js';
import { startWire } from './wire.js';

/**
 * A registry as the public ones are: it has a token service, and redirects blobs to a CDN. All three share one `path`. A
 * `plain` one has neither.
 */
export async function startFarRegistry(t, path, { plain = false } = {}) {
  addNames('127.0.0.1', 'far.registry.test', 'auth.registry.test', 'cdn.registry.test');
  const link = {};
  const [toRegistry, toTokens, toCdn] = await Promise.all(
    [0, 0, 0].map((port) => startWire(t, port, { ...path, link })),
  );
  const registry = await startRegistry(t, {
    auth: plain ? undefined : 'bearer',
    quiet: true,
    realm: `https://auth.registry.test:${toTokens.port}/token`,
  });
  const front = await startFaults(t, registry.url, { tls: true });
  front.on(/^GET .*\/blobs\//, ({ url, headers }, response, pass) =>
    headers.authorization
      ? response
          .writeHead(307, { location: `https://cdn.registry.test:${toCdn.port}/${url.split('/').at(-1)}` })
          .end()
      : pass(),
  );

  const blobs = new Map();
  const cdn = createServer((await testPki()).server, ({ url }, response) =>
    response.end(blobs.get(url.slice(1))),
  );
  [toRegistry.target, toTokens.target, toCdn.target] = [
    front.port,
    plain ? 0 : Number(new URL(registry.tokens.realm).port),
    await listen(t, cdn),
  ];
  const host = `far.registry.test:${toRegistry.port}`;
  let count = 0;
  return {
    host,
    caFile: front.settings.caFile,
    /** Ends all connections, as a pause between pulls does. */
    idle: () => [toRegistry, toTokens, toCdn].forEach((wire) => wire.cut()),
    /** Publishes a new image with layers of these sizes in a new repository, and gives its name. */
    async publish(sizes) {
      const name = `public/app${++count}:1`;
      const made = await registry.put(name, await image(sizes));
      blobs.clear();
      for (const { digest, bytes } of made.blobs) blobs.set(digest, bytes);
      return `${host}/${name}`;
    },
  };
}

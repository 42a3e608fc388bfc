import { createReadStream, readFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { join } from 'node:path';
import { root } from './engines.js';
import { listen } from './processes.js';

/** Stands in for the npm registry: serves the lock file's packages out of the cache that installing them filled. */
export async function startNpmRegistry(t) {
  const locked = Object.entries(JSON.parse(readFileSync(join(root, 'package-lock.json'))).packages).map(
    ([path, entry]) => ({ name: path.split('node_modules/').at(-1), ...entry }),
  );
  const server = createServer((request, response) => {
    const [name, tarball] = decodeURIComponent(request.url.slice(1)).split('/-/');
    const entries = locked.filter((entry) => entry.name === name && entry.integrity);
    const fileOf = ({ version }) => `${name.split('/').at(-1)}-${version}.tgz`;
    const wanted = entries.find((entry) => fileOf(entry) === tarball);
    if (wanted) {
      const hex = Buffer.from(wanted.integrity.slice('sha512-'.length), 'base64').toString('hex');
      const cached = join(
        process.env.RIG_NPM_CACHE,
        '_cacache/content-v2/sha512',
        hex.slice(0, 2),
        hex.slice(2, 4),
        hex.slice(4),
      );
      return createReadStream(cached)
        .on('error', () => response.writeHead(404, "not in npm's cache; run npm ci").end())
        .pipe(response);
    }
    if (tarball || entries.length === 0) return response.writeHead(404).end();
    const versions = entries.map((entry) => [
      entry.version,
      {
        ...entry,
        dist: {
          integrity: entry.integrity,
          tarball: `http://${request.headers.host}/${name}/-/${fileOf(entry)}`,
        },
      },
    ]);
    response
      .setHeader('content-type', 'application/json')
      .end(JSON.stringify({ name, 'dist-tags': {}, versions: Object.fromEntries(versions) }));
  });
  return `http://127.0.0.1:${await listen(t, server)}/`;
}

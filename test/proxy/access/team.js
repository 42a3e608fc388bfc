// What the tests of a gateway's logins share.
import { createServer } from 'node:http';
import { basic } from '../../rig/http.js';
import { image } from '../../rig/images.js';
import { file, listen } from '../../rig/processes.js';
import { htpasswd } from '../../rig/registry.js';

export const DEV = { username: 'dev', password: 'p:ss wörd' };
export const CI = { username: 'ci', password: 'robot' };
export const as = (login) => ({ headers: { authorization: basic(login) } });

/** Two images in `upstream`, a users file as Windows saves it, and the port of a web site. */
export async function startTeam(t, upstream) {
  return {
    open: await upstream.put('open/app:1', await image()),
    secret: await upstream.put('secret/app:1', await image()),
    users: file(
      `\ufeff# the team\r\n${htpasswd([DEV, CI]).replaceAll('\n', '\r\n').replace('$2b$', '$2y$')}`,
    ),
    site: await listen(
      t,
      createServer((request, response) => response.end('site')),
    ),
  };
}

import { mkdirSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { folder } from './processes.js';

/** An environment that leads to nothing of the user's own. */
export function cleanEnv(home = folder()) {
  const unset = Object.keys(process.env).filter((name) =>
    /proxy$|^(XDG|AUTOREGISTRY|DOCKER|SSH)_|^(REGISTRY_AUTH_FILE|KUBECONFIG|NODE_EXTRA_CA_CERTS)$/i.test(
      name,
    ),
  );
  const homes = {
    HOME: home,
    USERPROFILE: home,
    APPDATA: home,
    LOCALAPPDATA: home,
    DOCKER_CONFIG: join(home, '.docker'),
  };
  return {
    ...Object.fromEntries(unset.map((name) => [name, undefined])),
    ...homes,
    DOCKER_HOST: `unix://${home}/none.sock`,
  };
}

/** The user's home for the proxies that run in this process. Importing this file gives the process that environment. */
export const HOME = folder();

for (const [name, value] of Object.entries(cleanEnv(HOME))) {
  if (value === undefined) delete process.env[name];
  else process.env[name] = value;
}

/** Saves a file there, as JSON unless it is given as bytes. */
export function saveInHome(path, value) {
  mkdirSync(dirname(join(HOME, path)), { recursive: true });
  writeFileSync(join(HOME, path), Buffer.isBuffer(value) ? value : JSON.stringify(value));
}

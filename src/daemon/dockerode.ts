import { createRequire, Module } from 'node:module';
import type Docker from 'dockerode';
import { lazy } from '../async/lazy.js';

/** Its BuildKit sessions and its SSH client. We build nothing and run the user's `ssh`, and they take 15 MB. */
const UNUSED = ['./session.js', 'docker-modem/lib/ssh.js'];

function leaveOutUnused(): void {
  const require = createRequire(createRequire(import.meta.url).resolve('dockerode'));
  for (const name of UNUSED) {
    try {
      const path = require.resolve(name);
      require.cache[path] ??= Object.assign(new Module(path), { loaded: true });
    } catch {
      // A release that has moved the file is loaded whole.
    }
  }
}

export const dockerode = lazy<typeof Docker>('dockerode', leaveOutUnused);

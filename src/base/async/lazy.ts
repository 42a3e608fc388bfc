import { closeSync, openSync } from 'node:fs';
import { createRequire } from 'node:module';
import { packageFile } from '../../package-files.js';

const require = createRequire(packageFile('cli.js'));

/**
 * Loads a CommonJS package when it is first needed. Doing so for the six large ones makes the proxy start a quarter
 * sooner. If the process is out of file descriptors, Node would remember the package as missing for good, so one is
 * tried first.
 */
export function lazy<T>(name: string): () => T {
  let loaded: T | undefined;
  return () => {
    if (loaded) return loaded;
    closeSync(openSync(packageFile('../package.json'), 'r'));

    return (loaded = require(name) as T);
  };
}

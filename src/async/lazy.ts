import { closeSync, openSync } from 'node:fs';
import { createRequire } from 'node:module';
import { fileURLToPath } from 'node:url';

const require = createRequire(import.meta.url);

/**
 * Loads a CommonJS package when it is first needed. Node remembers a failed `import`, and a package.json that it
 * could not open, for good. So this makes sure of a file descriptor first, and then loads in one step.
 */
export function lazy<T>(name: string, prepare?: () => void): () => T {
  let loaded: T | undefined;
  return () => {
    if (loaded) return loaded;
    closeSync(openSync(fileURLToPath(import.meta.url), 'r'));
    prepare?.();
    return (loaded = require(name) as T);
  };
}

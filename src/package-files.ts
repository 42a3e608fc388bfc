import { fileURLToPath } from 'node:url';

/**
 * The path of one of the package's own files, given from `dist`. Only this module may use its own location: the build
 * joins the others into a few files, which lie in `dist` as this one does.
 */
export const packageFile = (path: string): string => fileURLToPath(new URL(path, import.meta.url));

import { readFileSync } from 'node:fs';
import { packageFile } from '../package-files.js';

const description = readFileSync(packageFile('../package.json'), 'utf8');

export const VERSION = (JSON.parse(description) as { version: string }).version;

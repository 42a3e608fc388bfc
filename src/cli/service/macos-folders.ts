import { posix } from 'node:path';
import type { Program } from './managers/manager.js';

const NEED_CONSENT = [
  'Desktop',
  'Documents',
  'Downloads',
  'Library/Mobile Documents',
  'Library/CloudStorage',
];

/** A warning, if the service is given a path that macOS lets a terminal read but not a launch agent. */
export function warnOfProtectedPaths({ command, env }: Program, home: string): string | undefined {
  const given = Object.entries(env).flatMap(([name, value]) => (name === 'PATH' ? [] : value));
  const path = [...command.map((word) => word.replace(/^--[\w-]+=/, '')), ...given].find((text) =>
    NEED_CONSENT.some((folder) => `${text}/`.startsWith(`${posix.join(home, folder)}/`)),
  );
  return (
    path &&
    `macOS may not let the service read ${path}; move it out of that folder, or allow Node under Privacy & Security > Files & Folders`
  );
}

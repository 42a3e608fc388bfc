import { join } from 'node:path';
import { parseJson } from '../../../base/oci/manifest.js';
import type { ManagerName, Program, Slot } from './manager.js';

/** The supervisor's counterpart of a unit file. */
export interface ServiceFile {
  /** The supervisor of the first release with `up` ends when this changes. */
  id: string;
  manager: ManagerName;
  service: Program & Pick<Slot, 'name'> & Partial<Slot> & { logFile: string };
}

export const serviceFileIn = (folder: string): string => join(folder, 'service.json');

export function parseServiceFile(text = ''): ServiceFile | undefined {
  const file = parseJson(text) as ServiceFile | undefined;
  return Array.isArray(file?.service?.command) ? file : undefined;
}

/** A running supervisor holds this folder's lock, and stops when it is sent anything there. */
export const supervisorLockIn = (folder: string): string => join(folder, 'supervisor');

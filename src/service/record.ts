import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import type { Service } from './definition.js';
import type { ManagerName } from './managers.js';

/** What `up` installed. */
export interface ServiceRecord {
  /** New with each installation, so that an earlier one's supervisor knows to end. */
  id: string;
  manager: ManagerName;
  service: Service;
}

export const recordPath = (folder: string): string => join(folder, 'service.json');

export function readRecord(folder: string): ServiceRecord | undefined {
  try {
    return JSON.parse(readFileSync(recordPath(folder), 'utf8')) as ServiceRecord;
  } catch {
    return undefined;
  }
}

import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import type { Service } from './definition.js';
import type { ManagerName } from './managers.js';

/** What `up` installed. */
export interface ServiceRecord {
  /**
   * A new id for each installation. A supervisor ends when the record has another id than the one that it started
   * with.
   */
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

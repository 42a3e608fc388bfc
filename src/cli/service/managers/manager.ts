import { readFile } from 'node:fs/promises';
import { dirname } from 'node:path';
import { unlessMissing, writeWhole } from '../../../content/store/disk/files.js';

export type ManagerName = 'systemd' | 'launchd' | 'windows' | 'detached';

/** Where a service is installed. */
export interface Slot {
  name: string;
  /** Its folder in the data folder. */
  folder: string;
  /** How long it may take to stop. */
  stopSeconds: number;
}

export interface Program {
  command: string[];
  env: Record<string, string>;
}

/** What a manager has of a service. Writing it back undoes any change. */
export interface Definition {
  /** The unit file, or its like. Empty if the file is gone, and the manager still knows the service. */
  text: string;
  /** It starts at login. */
  enabled: boolean;
}

export interface ServiceState extends Definition, Program {
  /** The manager runs it, or keeps trying to. */
  active: boolean;
}

/** A service manager that keeps the proxy running, without root. Each method throws if it did not do its job. */
export interface Manager {
  name: ManagerName;
  /** Tells the user when this manager starts the proxy again. */
  promise: string;
  /** Whether it runs and can be reached. If not, services can still be read and removed. */
  isAvailable(): Promise<boolean>;
  render(slot: Slot, program: Program): string;
  read(slot: Slot): Promise<ServiceState | undefined>;
  /** Installs a definition in place of the old one. A running service is not touched. */
  write(slot: Slot, definition: Definition): Promise<void>;
  remove(slot: Slot): Promise<void>;
  start(slot: Slot): Promise<void>;
  /** Returns once it has stopped. */
  stop(slot: Slot): Promise<void>;
}

export const readDefinition = (path: string): Promise<string | undefined> =>
  readFile(path, 'utf8').catch(unlessMissing);

/** Replaces a file atomically. Only the user can read it, since a service's variables may hold passwords. */
export const writeDefinition = (path: string, text: string): Promise<void> =>
  writeWhole(dirname(path), path, text, true);

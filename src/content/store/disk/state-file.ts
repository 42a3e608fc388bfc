import { readFile } from 'node:fs/promises';
import { join } from 'node:path';
import pLimit from 'p-limit';
import type * as z from 'zod';
import { parseJson } from '../../../base/oci/manifest.js';
import { type Log, logFailure } from '../../../base/status/log.js';
import { onDisk, writeWhole } from './files.js';

/** A JSON file in the data folder, for what is worth remembering and may be lost. It is written in the background. */
export class StateFile<State> {
  private readonly path: string;
  private readonly oneAtATime = pLimit(1);
  private latest?: State;
  private written?: string;

  constructor(
    private readonly dataDir: string,
    name: string,
    private readonly schema: z.ZodType<State>,
    private readonly log: Log,
  ) {
    this.path = join(dataDir, name);
  }

  /** Undefined if the file is missing or damaged. */
  async load(): Promise<State | undefined> {
    this.written = await onDisk(() => readFile(this.path, 'utf8')).catch(() => undefined);
    return this.schema.safeParse(parseJson(this.written ?? '')).data;
  }

  save(state: State): void {
    this.latest = state;
    this.oneAtATime(async () => {
      const text = JSON.stringify(this.latest);
      if (text !== this.written) await writeWhole(join(this.dataDir, 'tmp'), this.path, text, false);
      this.written = text;
    }).catch(logFailure(this.log, `cannot save ${this.path}`));
  }

  saved(): Promise<void> {
    return this.oneAtATime(() => undefined);
  }
}

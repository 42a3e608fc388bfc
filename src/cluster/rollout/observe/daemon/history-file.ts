import { readFile } from 'node:fs/promises';
import { join } from 'node:path';
import * as z from 'zod';
import { messageOf } from '../../../../base/errors.js';
import { type Digest, hashName, isDigest } from '../../../../base/oci/digest.js';
import { parseJson } from '../../../../base/oci/manifest.js';
import type { Log } from '../../../../base/status/log.js';
import { onDisk, writeWhole } from '../../../../content/store/disk/files.js';
import type { TagHistory } from './tag-history.js';

const digest = z.custom<Digest>(isDigest);
const record = z.object({
  id: digest,
  cause: z.enum(['user', 'pull', 'unknown', 'removal']),
  time: z.number().optional(),
  heardUntil: z.number(),
  original: z.boolean().optional(),
  content: z.object({ digests: z.array(digest), since: z.number(), movedAt: z.number() }).optional(),
});
const records = z.record(z.string(), record);

/**
 * Keeps one daemon's tag history in a file, across restarts. Failures are ignored: without the history, rollouts
 * only restart less.
 */
export class HistoryFile {
  private readonly path: string;
  private latest?: TagHistory;
  private written?: string;
  private writing = Promise.resolve();

  constructor(
    private readonly dataDir: string,
    daemonUrl: string,
    private readonly log: Log,
  ) {
    this.path = join(dataDir, 'tag-history', `${hashName(daemonUrl)}.json`);
  }

  async load(): Promise<TagHistory | undefined> {
    this.written = await onDisk(() => readFile(this.path, 'utf8')).catch(() => undefined);
    const { data } = records.safeParse(parseJson(this.written ?? ''));
    return data && new Map(Object.entries(data));
  }

  save(history: TagHistory): void {
    this.latest = history;
    this.writing = this.writing
      .then(() => this.writeLatest())
      .catch((error: unknown) =>
        this.log.debug({ event: 'background-failure' }, `cannot save ${this.path}: ${messageOf(error)}`),
      );
  }

  saved(): Promise<void> {
    return this.writing;
  }

  private async writeLatest(): Promise<void> {
    const text = JSON.stringify(Object.fromEntries(this.latest ?? []));
    if (text === this.written) return;
    await writeWhole(join(this.dataDir, 'tmp'), this.path, text, false);
    this.written = text;
  }
}

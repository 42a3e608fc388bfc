import { join } from 'node:path';
import * as z from 'zod';
import { type Digest, hashName, isDigest } from '../../../../base/oci/digest.js';
import type { Log } from '../../../../base/status/log.js';
import { StateFile } from '../../../../content/store/disk/state-file.js';
import type { TagRecord } from '../../../../docker/daemon/origins/tag-history.js';

const digest = z.custom<Digest>(isDigest);
const record = z.object({
  id: digest,
  cause: z.enum(['user', 'pull', 'unknown', 'removal']),
  time: z.number().optional(),
  heardUntil: z.number(),
  original: z.boolean().optional(),
  content: z.object({ digests: z.array(digest), since: z.number(), movedAt: z.number() }).optional(),
});

export type HistoryFile = StateFile<Record<string, TagRecord>>;

/** Keeps one daemon's tag history across restarts. Without it, rollouts only restart less. */
export const historyFile = (dataDir: string, daemonUrl: string, log: Log): HistoryFile =>
  new StateFile(
    dataDir,
    join('tag-history', `${hashName(daemonUrl)}.json`),
    z.record(z.string(), record),
    log,
  );

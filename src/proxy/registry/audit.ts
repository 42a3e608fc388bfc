import { LRUCache } from 'lru-cache';
import { type Digest, isDigest, shortDigest } from '../../base/oci/digest.js';
import type { RegistryError } from '../../base/oci/errors.js';
import { formatImageName, type ImageName } from '../../base/oci/reference.js';
import type { Activity } from '../../base/status/activity.js';
import { formatDuration, type Source, SOURCE_LABELS } from '../../base/status/format.js';
import type { Log } from '../../base/status/log.js';
import type { Client } from '../access/client.js';

const who = ({ user, address }: Client): string => (user ? `${user} at ${address}` : address);
const fieldsOf = ({ user, address }: Client): object => ({ user, client: address });

export interface Served {
  digest: Digest;
  children?: { digest: Digest }[];
  source: Source;
  ms: number;
}

/** Writes one log line for each pull, push and refusal. */
export class Audit {
  /**
   * One pull takes several manifest requests: a HEAD, a GET, and a GET for each platform. This counts the requests
   * that are still to come for a logged pull, so that they are not logged again.
   */
  private readonly expected = new LRUCache<string, number>({ max: 10_000, ttl: 60_000 });

  /** Logged pulls whose HEAD was answered without the manifest, so that its platforms are not yet expected. */
  private readonly unread = new LRUCache<string, true>({ max: 10_000, ttl: 60_000 });

  constructor(
    private readonly activity: Activity,
    private readonly log: Log,
  ) {}

  pull(
    client: Client,
    image: ImageName,
    method: string | undefined,
    { digest, children, source, ms }: Served,
  ): void {
    const keyOf = (part: { digest: Digest }): string =>
      `${who(client)} ${image.repository.name}@${part.digest}`;
    const due = isDigest(image.reference) && method === 'GET' ? this.expected.get(keyOf({ digest })) : 0;
    const continues = Boolean(due);
    if (due) this.expected.set(keyOf({ digest }), due - 1);
    if (!children && method === 'HEAD') this.unread.set(keyOf({ digest }), true);
    const platforms = children && (!continues || this.unread.delete(keyOf({ digest }))) ? children : [];
    for (const key of [...(method === 'HEAD' ? [{ digest }] : []), ...platforms].map(keyOf)) {
      this.expected.set(key, (this.expected.get(key) ?? 0) + 1);
    }
    if (continues) return;
    const name = formatImageName(image);
    const pull = {
      image: name,
      digest,
      source,
      ms: Math.round(ms),
      client: client.address,
      user: client.user,
    };
    this.activity.pulled({ ...pull, time: new Date().toISOString() });
    this.log.info(
      { event: 'pull', ...pull },
      `pull ${name} from ${SOURCE_LABELS[source]} in ${formatDuration(ms)} (${shortDigest(digest)}, for ${who(client)})`,
    );
  }

  write(client: Client, event: 'push' | 'delete', image: string, digest?: string): void {
    const shown = isDigest(digest) ? `${shortDigest(digest)}, ` : '';
    this.log.info(
      { event, ...fieldsOf(client), image, digest },
      `${event} ${image} (${shown}by ${who(client)})`,
    );
  }

  /** `subject` is an image, or else the host or path that was asked for. */
  failure(
    client: Client,
    subject: string,
    { status, message }: RegistryError,
    routine?: 'debug' | 'info',
  ): void {
    const refused = [401, 403, 407, 429].includes(status);
    const digest = subject.split('@')[1];
    const fields = {
      event: refused ? 'refusal' : 'failure',
      ...fieldsOf(client),
      image: subject,
      digest,
      status,
    } as const;
    if (refused && !routine) this.activity.refusals.add(String(status));
    const level = routine ?? (status >= 500 ? 'error' : 'warn');
    this.log[level](fields, `${refused ? 'refused' : 'failed'} ${subject} for ${who(client)}: ${message}`);
  }
}

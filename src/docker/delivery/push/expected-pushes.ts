import { randomBytes } from 'node:crypto';
import type { Credentials, Login } from '../../../base/oci/auth.js';
import type { Digest } from '../../../base/oci/digest.js';
import type { Manifest } from '../../../base/oci/manifest.js';
import type { Peer } from '../../../base/os/socket-owner.js';
import { isSameSecret } from '../../../base/text/secrets.js';
import type { Hold } from '../../../content/store/image-store.js';
import type { Engine } from '../../daemon/engine-api.js';
import { DELIVERY_REPOSITORY } from '../../daemon/images/names.js';
import type { TemporaryTags } from './temporary-tags.js';

/** The temporary image that the daemon is to pull in a `PullBack`. */
export interface Offer {
  manifest: Manifest;
  config: Buffer;
}

export interface Terms {
  offer?: Offer;
  /** For the blobs that the daemon sends, or is told that we have. */
  hold?: Hold;
  /** Stored blobs that the daemon is told we lack, so that it compresses and sends them. */
  hidden?: Digest[];
  /** Called with the daemon's end of the connection on which it asks about the tag, while that is still open. */
  onProbe?: (peer: Peer) => Promise<void>;
}

export interface ExpectedPush extends Terms {
  /** Set once the daemon has asked us about this tag, which proves that it reaches us. */
  seen: boolean;
  manifest?: Manifest;
}

/**
 * The temporary tags that the daemon has been told to push or pull. The delivery endpoint accepts only these, and
 * only with `login`, which is new for each process.
 */
export class ExpectedPushes {
  readonly login: Login = { username: 'autoregistry', password: randomBytes(32).toString('hex') };
  private readonly slots = new Map<string, ExpectedPush>();

  constructor(private readonly tags: TemporaryTags) {}

  get expecting(): boolean {
    return this.slots.size > 0;
  }

  isSecret(credentials: Credentials | undefined): boolean {
    if (!credentials || !('password' in credentials)) return false;
    return isSameSecret(credentials.password, this.login.password);
  }

  slot(tag: string): ExpectedPush | undefined {
    return this.slots.get(tag);
  }

  /** The daemon does not say which push a blob belongs to, so each that is running holds it. */
  needs(digest: Digest): void {
    for (const { hold } of this.slots.values()) hold?.add(digest);
  }

  hides(digest: Digest): boolean {
    return [...this.slots.values()].some(({ hidden }) => hidden?.includes(digest));
  }

  /** The offer that has this tag, manifest or blob. */
  offerWith(reference: string): Offer | undefined {
    const isWanted = ({ digest }: { digest: Digest }): boolean => digest === reference;
    for (const [tag, { offer }] of this.slots)
      if (offer && (tag === reference || [offer.manifest, ...offer.manifest.blobs].some(isWanted)))
        return offer;
    return undefined;
  }

  async expect(tag: string, work: () => Promise<unknown>, terms?: Terms): Promise<ExpectedPush> {
    const slot: ExpectedPush = { seen: false, ...terms };
    this.slots.set(tag, slot);
    await work().finally(() => this.slots.delete(tag));
    return slot;
  }

  /** Has the daemon look up a random tag at `host`. If that request arrives here, the address leads to this proxy. */
  async probe(engine: Engine, host: string | undefined, onProbe?: Terms['onProbe']): Promise<boolean> {
    if (!host) return false;
    // Podman has no such call. It shares our loopback if it has a Unix socket and this is Linux, where it needs no VM.
    if (engine.isPodman) return engine.address.url.startsWith('unix:') && process.platform === 'linux';
    const tag = this.tags.newTag();
    const path = `/distribution/${host}/${DELIVERY_REPOSITORY}:${tag}/json`;
    const ask = (): Promise<unknown> => engine.json({ path, authconfig: this.login }).catch(() => undefined);
    return (await this.expect(tag, ask, { onProbe })).seen;
  }
}

import { type Digest, isDigest } from '../../../base/oci/digest.js';
import { formatPlatform } from '../../../base/oci/platform.js';
import { type Engine, statusOf } from '../engine-api.js';
import { DELIVERY_REPOSITORY } from './names.js';

/** How the daemon got an image. `pulled` covers all that was made elsewhere, loaded archives too. */
export type ImageOrigin = 'built' | 'pulled' | 'unknown';

export interface LocalImage {
  engine: Engine;
  /** The config's digest on the classic store; the manifest's or the index's on the containerd store. */
  id: Digest;
  /** The name that it was found by. */
  name: string;
  tags: string[];
  digests: string[];
  size: number;
  created: number;
  /** When it last got a tag, as far as the daemon says. */
  tagged: number;
  diffIds: Digest[];
  /** Names the manifests of its index that the daemon has content for. Empty on daemons that don't list them. */
  parts: string;
  /**
   * The digests that decide what it runs: its manifests without attestations, or its id if the daemon lists no
   * manifests.
   */
  content: Digest[];
  /** The daemon has an attestation of it. */
  attested: boolean;
  /** It lacks some platform of its index. */
  partial: boolean;
  /** It has all the layers of at least one platform. */
  complete: boolean;
  /** The platforms that the daemon has content for. */
  platforms: string[];
  /** None of the platforms that it has is the daemon's own. */
  foreign: boolean;
  /** As far as the inspection alone tells. `ImageOrigins` adds what the daemon's events say. */
  origin: ImageOrigin;
}

export interface Inspection {
  Id: string;
  Parent?: string;
  Created?: string;
  Os?: string;
  Architecture?: string;
  RepoTags?: string[] | null;
  RepoDigests?: string[] | null;
  Size?: number;
  RootFS?: { Layers?: string[] | null };
  Metadata?: { LastTagTime?: string };
  Descriptor?: { annotations?: Record<string, string> } | null;
  Manifests?:
    | {
        ID: string;
        Available: boolean;
        Kind: string;
        ImageData?: { Platform?: { os: string; architecture: string; variant?: string } };
      }[]
    | null;
  Identity?: { Build?: unknown[] | null } | null;
}

export type StoreKind = 'classic' | 'containerd' | 'podman';

const isUsers = (name: string): boolean => !name.includes(`/${DELIVERY_REPOSITORY}`);

/**
 * Tells from an inspection whether an image was built or pulled. docs/set-ups.md lists the signs for each kind of
 * daemon.
 */
export function originIn(
  { Identity, Parent, RepoDigests, Metadata, Descriptor }: Inspection,
  store: StoreKind,
): ImageOrigin {
  if (Identity?.Build?.length) return 'built';
  // Podman reports a parent for pulled images too, so that is no sign of a build there.
  if (store === 'podman') return 'unknown';
  if (Parent) return 'built';
  if (store === 'classic') {
    const wasTaggedHere = Date.parse(Metadata?.LastTagTime ?? '') > 0;
    if (RepoDigests?.some(isUsers)) return wasTaggedHere ? 'unknown' : 'pulled';
    return wasTaggedHere ? 'built' : 'unknown';
  }
  // `Identity.Pull` does not prove a pull: a push sets it too, and so does a delivery.
  return Descriptor?.annotations?.['io.containerd.image.name'] ? 'pulled' : 'unknown';
}

/** Looks up an id or a full name. */
export async function inspect(engine: Engine, name: string): Promise<LocalImage | undefined> {
  let found: Inspection;
  try {
    found = await engine.json({ path: `/images/${name}/json`, query: { manifests: '1' } });
  } catch (error) {
    if (statusOf(error) === 404) return undefined;
    throw error;
  }
  if (!isDigest(found.Id)) throw new Error('its answer holds no image id');
  const manifests = found.Manifests ?? [];
  const images = manifests.filter(({ Kind }) => Kind === 'image');
  const held = images
    .filter(({ Available }) => Available)
    .flatMap(({ ImageData }) => ImageData?.Platform ?? []);
  const platforms = held.length > 0 ? held : [{ os: found.Os, architecture: found.Architecture }];
  const native = images.filter(
    ({ ImageData: { Platform } = {} }) => `${Platform?.os}/${Platform?.architecture}` === engine.platform,
  );
  const content = (native.length > 0 ? native : images).map(({ ID }) => ID).filter(isDigest);
  const store = engine.isPodman ? 'podman' : (await engine.info()).containerdStore ? 'containerd' : 'classic';
  return {
    engine,
    id: found.Id,
    name,
    tags: found.RepoTags ?? [],
    digests: found.RepoDigests ?? [],
    size: found.Size ?? 0,
    created: Date.parse(found.Created ?? ''),
    tagged: Math.max(
      Date.parse(found.Metadata?.LastTagTime ?? '') || 0,
      Date.parse(found.Created ?? '') || 0,
    ),
    diffIds: (found.RootFS?.Layers ?? []).filter(isDigest),
    parts: manifests
      .flatMap(({ ID, Available }) => (Available ? [ID.slice(7, 19)] : []))
      .sort()
      .join(),
    content: content.length > 0 ? content.sort() : [found.Id],
    attested: manifests.some(({ Kind, Available }) => Kind === 'attestation' && Available),
    partial: images.some(({ Available }) => !Available),
    complete: images.length === 0 || images.some(({ Available }) => Available),
    platforms: platforms.map(formatPlatform),
    foreign: platforms.every(
      ({ os, architecture }) => architecture && `${os}/${architecture}` !== engine.platform,
    ),
    origin: originIn(found, store),
  };
}

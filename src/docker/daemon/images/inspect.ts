import { type Digest, isDigest } from '../../../base/oci/digest.js';
import { formatPlatform } from '../../../base/oci/platform.js';
import { type Engine, unlessNotFound } from '../engine-api.js';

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
  labels: Record<string, string | undefined>;
  /** Names the manifests of its index that the daemon has content for. Empty on daemons that don't list them. */
  parts: string;
  /**
   * The digests that decide what it runs: its manifests without attestations, or its id if the daemon lists no
   * manifests.
   */
  content: Digest[];
  /** It lacks some platform of its index. */
  partial: boolean;
  /** It has all the layers of at least one platform. */
  complete: boolean;
  /** The platforms that the daemon has content for. */
  platforms: string[];
  /** None of the platforms that it has is the daemon's own. */
  foreign: boolean;
  store: 'classic' | 'containerd' | 'podman';
  /** For `origins/signs.ts`. `attested`: the daemon has an attestation of it. */
  signs: Pick<Inspection, 'Identity' | 'Parent' | 'RepoDigests' | 'Metadata' | 'Descriptor'> & {
    attested: boolean;
  };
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
  Config?: { Labels?: Record<string, string> | null } | null;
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

/** Looks up an id or a full name. */
export async function inspect(engine: Engine, name: string): Promise<LocalImage | undefined> {
  const call = { path: `/images/${name}/json`, query: { manifests: '1' } };
  const found = await engine.json<Inspection>(call).catch(unlessNotFound);
  if (found === undefined) return undefined;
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
  const { Identity, Parent, RepoDigests, Metadata, Descriptor } = found;
  const attested = manifests.some(({ Kind, Available }) => Kind === 'attestation' && Available);
  const store = engine.isPodman ? 'podman' : (await engine.info()).containerdStore ? 'containerd' : 'classic';
  return {
    engine,
    id: found.Id,
    name,
    tags: found.RepoTags ?? [],
    digests: RepoDigests ?? [],
    size: found.Size ?? 0,
    created: Date.parse(found.Created ?? ''),
    // Reproducible builds may be dated to the year 1, as is a tag that was never set.
    tagged: Math.max(0, Date.parse(Metadata?.LastTagTime ?? '') || 0, Date.parse(found.Created ?? '') || 0),
    diffIds: (found.RootFS?.Layers ?? []).filter(isDigest),
    labels: found.Config?.Labels ?? {},
    parts: manifests
      .flatMap(({ ID, Available }) => (Available ? [ID.slice(7, 19)] : []))
      .sort()
      .join(),
    content: content.length > 0 ? content.sort() : [found.Id],
    partial: images.some(({ Available }) => !Available),
    complete: images.length === 0 || images.some(({ Available }) => Available),
    platforms: platforms.map(formatPlatform),
    foreign: platforms.every(
      ({ os, architecture }) => architecture && `${os}/${architecture}` !== engine.platform,
    ),
    store,
    signs: { Identity, Parent, RepoDigests, Metadata, Descriptor, attested },
  };
}

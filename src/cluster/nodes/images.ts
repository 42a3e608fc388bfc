import { messageOf, orUndefined } from '../../base/errors.js';
import { type Digest, isDigest } from '../../base/oci/digest.js';
import { type Manifest, parseManifest } from '../../base/oci/manifest.js';
import { formatImageName, type ImageName, normalizeHost, parseImageName } from '../../base/oci/reference.js';
import type { ClusterNode } from './node.js';
import { hostsFolder, type PullConfig, type Runtime } from './pull-config.js';

export interface NodeTag {
  /** As the node writes it. */
  text: string;
  /** Every digest that the node knows its image by. The first is what the tag points at. */
  digests: Digest[];
  /** It was imported or pinned, and not pulled. Pods that use it may be unable to pull, so it is never just dropped. */
  byHand: boolean;
  pinned: boolean;
  /** On a shared cluster: the build that we last pulled there, and when we first had, by the cluster's clock. */
  refreshed?: { id: Digest; at: number };
}

export interface NodeListing {
  /** By the name that `nameOnNode` gives. */
  tags: Map<string, NodeTag>;
  /** The `REPOSITORY@DIGEST` names that pulls have left, by their digest. They stay when the tag moves on. */
  pulled?: Map<Digest, string[]>;
  /**
   * The start times of the pulls that are under way. A pull from before a build may still put the old image under
   * the tag.
   */
  pulls: number[];
  /** As in `PullConfig`, but as of this listing. */
  hostsChecksum?: string;
}

const PINNED = 'io.cri-containerd.pinned=pinned';
const BY_HAND = 'autoregistry/by-hand=true';
/**
 * Finds the leases of running pulls in `ctr leases ls`. From containerd 2.1 each pod holds a lease too, but without
 * this label.
 */
const EXPIRING_LEASE = /^\S+ +(\d{4}-\S+) +\S*containerd\.io\/gc\.expire=/gm;

/**
 * A tag's full name, as a runtime keeps it. We take `registry-1.docker.io` or `HOST:443` for other spellings of a
 * registry, but on a node each has tags of its own.
 */
export function nameOnNode(text: string, image: ImageName): string {
  const { repository, reference } = image;
  const host = text.slice(0, Math.max(text.indexOf('/'), 0));
  const isUsual = [repository.registry, 'index.docker.io'].includes(host);
  if (isUsual || normalizeHost(host) !== repository.registry) return formatImageName(image);
  return `${text.replace(/:[^:/]+$/, '')}:${reference}`;
}

function fullName(text: string): string | undefined {
  const image =
    text.includes('@') || isDigest(text) || !text.includes(':') ? undefined : parseImageName(text);
  return image && nameOnNode(text, image);
}

/**
 * Reads `ctr images ls`. A tag's row has its name, type and target, and its labels last. Other names come as rows of
 * one word.
 */
function containerdTags(rows: string[][]): NodeListing['tags'] {
  const [tags, names] = [new Map<string, NodeTag>(), new Set(rows.map(([text]) => text))];
  for (const [text = '', , target, ...rest] of rows) {
    const [name, labels] = [isDigest(target) && fullName(text), rest.at(-1)?.split(',') ?? []];
    if (!name) continue;
    const pinned = labels.includes(PINNED);
    // An image that CRI has pulled is also listed as REPOSITORY@DIGEST. One that was imported is not.
    const wasPulled = names.has(`${text.replace(/:[^:/]+$/, '')}@${target}`);
    const byHand = pinned || labels.includes(BY_HAND) || !wasPulled;
    tags.set(name, { text, digests: [target as Digest], byHand, pinned });
  }
  return tags;
}

/** Rows from Docker or CRI-O: name, the digest that it was pulled by, and id. */
function engineTags(rows: string[][]): NodeListing['tags'] {
  const tags = new Map<string, NodeTag>();
  for (const [text = '', pulledBy, id] of rows) {
    const [name, digests] = [fullName(text), [pulledBy, id, `sha256:${id}`].filter(isDigest)];
    if (name && digests.length > 0)
      tags.set(name, { text, digests, byHand: !isDigest(pulledBy), pinned: false });
  }
  return tags;
}

function pulledImages(runtime: Runtime, rows: string[][]): NodeListing['pulled'] {
  const pulled = new Map<Digest, string[]>();
  for (const [first = '', second] of rows) {
    const name = runtime === 'containerd' ? first : `${first.replace(/:[^:/]+$/, '')}@${second}`;
    const digest = name.split('@')[1];
    if (isDigest(digest)) pulled.set(digest, [...new Set([...(pulled.get(digest) ?? []), name])]);
  }
  return pulled;
}

export function parseNodeListing(runtime: Runtime, output: string): NodeListing {
  const rows = output.split('\n').map((line) => line.trim().split(/\s+/));
  const tags = runtime === 'containerd' ? containerdTags(rows) : engineTags(rows);
  const pulls = [...output.matchAll(EXPIRING_LEASE)].map(([, time]) => Date.parse(time!));
  const hostsChecksum = rows.find(([first]) => first === 'checksum')?.[1];
  return { tags, pulled: pulledImages(runtime, rows), pulls, hostsChecksum };
}

/** The images of one node, through its runtime's own command line. */
export class NodeImages {
  constructor(
    private readonly node: ClusterNode,
    private readonly pullConfig: PullConfig,
  ) {}

  /** Whether a tag can be removed while its image stays for the containers that run it. Only containerd can do that. */
  get canDrop(): boolean {
    return this.pullConfig.runtime === 'containerd';
  }

  private run(...args: string[]): Promise<string> {
    return this.node.script('images', this.pullConfig.runtime, ...args);
  }

  async list(): Promise<NodeListing> {
    return parseNodeListing(this.pullConfig.runtime, await this.run('list', hostsFolder(this.pullConfig)));
  }

  /**
   * Finds the manifest or index for a config's digest. That works because CRI also names each image by its config's
   * digest.
   */
  async targetOf(config: Digest): Promise<Digest | undefined> {
    const target = this.pullConfig.runtime === 'containerd' && (await this.run('target', config)).trim();
    return isDigest(target) ? target : undefined;
  }

  /** Nothing, if the node lacks that content, or if it is no manifest. */
  async manifest(digest: Digest): Promise<Manifest | undefined> {
    if (this.pullConfig.runtime !== 'containerd') return undefined;
    const text = await this.run('read', digest).catch((error: unknown) => {
      if (!messageOf(error).endsWith('not found')) throw error;
      return '';
    });
    return orUndefined(() => parseManifest(Buffer.from(text)));
  }

  async drop({ text }: NodeTag): Promise<void> {
    await this.run('drop', text);
  }

  /** Removes an image that has only these names. False if the node has found another name for it, or a pin. */
  async remove(digest: Digest, names: string[]): Promise<boolean> {
    return (await this.run('remove', digest, ...names)).trim() !== '';
  }

  /** Removes a repository's images under all their names. Only for images that no pod uses. */
  async removeRepository(name: string): Promise<void> {
    await this.run('purge', name);
  }

  /** `source` is any name that the node has for the image. */
  async tag(source: string, name: string): Promise<void> {
    await this.run('tag', source, name);
  }

  /**
   * Pulls a tag on the node. A pull replaces the tag's labels, so the marks for "imported" and "pinned" are put
   * back.
   */
  async pull(name: string, held?: NodeTag): Promise<void> {
    const { pullConfig } = this;
    const labels = held?.byHand ? [BY_HAND, ...(held.pinned ? [PINNED] : [])] : [];
    await this.run(
      'pull',
      held?.text ?? name,
      pullConfig.configPath ? hostsFolder(pullConfig) : '',
      ...labels,
    );
  }
}

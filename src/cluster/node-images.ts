import { messageOf } from '../async/failure.js';
import { type Digest, isDigest } from '../oci/digest.js';
import { type Manifest, parseManifest } from '../oci/manifest.js';
import { formatImageName, parseImageName } from '../oci/reference.js';
import { hostsFolder } from './containerd-config.js';
import type { Runtime } from './survey.js';
import type { WiredNode } from './wiring.js';

export interface NodeTag {
  /** As the node writes it. */
  text: string;
  /** Every digest that the node knows its image by. The first is what the tag points at. */
  digests: Digest[];
  /** Somebody imported or pinned it, for pods that may never pull. */
  byHand: boolean;
  pinned: boolean;
}

export interface NodeListing {
  /** By full name. */
  tags: Map<string, NodeTag>;
  /** When each pull that is under way began. One may end by putting an old build under its tag. */
  pulls: number[];
}

const PINNED = 'io.cri-containerd.pinned=pinned';
const BY_HAND = 'autoregistry/by-hand=true';
/** A pull's lease has this label. From containerd 2.1 every pod holds a lease too, without it. */
const EXPIRING_LEASE = /^\S+ +(\d{4}-\S+) +\S*containerd\.io\/gc\.expire=/gm;

function fullName(text: string): string | undefined {
  const image =
    text.includes('@') || isDigest(text) || !text.includes(':') ? undefined : parseImageName(text);
  return image && formatImageName(image);
}

/** Rows of `ctr images ls`, with name, type, target and at the end labels; and rows that are only a name. */
function containerdTags(rows: string[][]): NodeListing['tags'] {
  const [tags, names] = [new Map<string, NodeTag>(), new Set(rows.map(([text]) => text))];
  for (const [text = '', , target, ...rest] of rows) {
    const [name, labels] = [isDigest(target) && fullName(text), rest.at(-1)?.split(',') ?? []];
    if (!name) continue;
    const pinned = labels.includes(PINNED);
    // CRI also lists an image under REPOSITORY@DIGEST, if it pulled it.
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

export function parseNodeListing(runtime: Runtime, output: string): NodeListing {
  const rows = output.split('\n').map((line) => line.trim().split(/\s+/));
  const tags = runtime === 'containerd' ? containerdTags(rows) : engineTags(rows);
  return { tags, pulls: [...output.matchAll(EXPIRING_LEASE)].map(([, time]) => Date.parse(time!)) };
}

/** The images of one node, through its runtime's own command line. */
export class NodeImages {
  constructor(private readonly wired: WiredNode) {}

  /** Only containerd can lose a tag and keep its image for the containers that run it. */
  get canDrop(): boolean {
    return this.wired.survey.runtime === 'containerd';
  }

  private run(...args: string[]): Promise<string> {
    return this.wired.node.script('images', this.wired.survey.runtime, ...args);
  }

  async list(): Promise<NodeListing> {
    return parseNodeListing(this.wired.survey.runtime, await this.run('list'));
  }

  /** The manifest or index that a config came with. CRI lists each image under its config's digest too. */
  async targetOf(config: Digest): Promise<Digest | undefined> {
    const target = this.wired.survey.runtime === 'containerd' && (await this.run('target', config)).trim();
    return isDigest(target) ? target : undefined;
  }

  /** Nothing, if the node lacks that content, or if it is no manifest. */
  async manifest(digest: Digest): Promise<Manifest | undefined> {
    if (this.wired.survey.runtime !== 'containerd') return undefined;
    const text = await this.run('read', digest).catch((error: unknown) => {
      if (!messageOf(error).endsWith('not found')) throw error;
      return '';
    });
    try {
      return parseManifest(Buffer.from(text));
    } catch {
      return undefined;
    }
  }

  async drop({ text }: NodeTag): Promise<void> {
    await this.run('drop', text);
  }

  /** `source` is any name that the node has for the image. */
  async tag(source: string, name: string): Promise<void> {
    await this.run('tag', source, name);
  }

  /** A pull replaces a tag's labels, so those that matter are put back. */
  async pull(name: string, held?: NodeTag): Promise<void> {
    const { survey } = this.wired;
    const labels = held?.byHand ? [BY_HAND, ...(held.pinned ? [PINNED] : [])] : [];
    await this.run('pull', held?.text ?? name, survey.configPath ? hostsFolder(survey) : '', ...labels);
  }
}

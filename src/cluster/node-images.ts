import { isDigest } from '../oci/digest.js';
import { type ImageName, parseImageName } from '../oci/reference.js';
import { hostsFolder } from './containerd-config.js';
import type { Runtime } from './survey.js';
import type { WiredNode } from './wiring.js';

export interface NodeImage {
  /** As the node writes it. */
  name: string;
  image: ImageName;
  /** Every digest that the node knows it by. */
  digests: string[];
  /** Somebody put it there, for pods that may never pull. */
  byHand: boolean;
  pinned: boolean;
}

export interface NodeImages {
  tags: NodeImage[];
  /** A pull is under way, which may end by putting an old build under its tag. */
  pulling: boolean;
}

const PINNED = 'io.cri-containerd.pinned=pinned';
const BY_HAND = 'autoregistry/by-hand=true';

const tagIn = (name: string): ImageName | undefined =>
  name.includes('@') || isDigest(name) || !name.includes(':') ? undefined : parseImageName(name);

export function parseNodeImages(runtime: Runtime, output: string): NodeImages {
  const rows = output.split('\n').map((line) => line.trim().split(/\s+/));
  const byTarget = new Map<string | undefined, string[]>();
  for (const [name = '', , target] of rows) byTarget.set(target, [...(byTarget.get(target) ?? []), name]);
  const tags = rows.flatMap(([name = '', second = '', third = '', ...rest]): NodeImage[] => {
    const image = tagIn(name);
    if (!image) return [];
    if (runtime !== 'containerd')
      return [{ name, image, digests: [second, third, `sha256:${third}`], byHand: true, pinned: false }];
    // CRI also lists an image under its config's digest, and under REPOSITORY@DIGEST if it pulled it.
    const aliases = byTarget.get(third) ?? [];
    const labels = rest.at(-1)?.split(',') ?? [];
    const pinned = labels.includes(PINNED);
    const wasPulled = aliases.includes(`${name.replace(/:[^:/]+$/, '')}@${third}`);
    return [
      {
        name,
        image,
        digests: [third, ...aliases.filter(isDigest)],
        pinned,
        byHand: pinned || labels.includes(BY_HAND) || !wasPulled,
      },
    ];
  });
  return { tags, pulling: rows.some(([first]) => first === 'lease') };
}

export async function listNodeImages({ node, survey }: WiredNode): Promise<NodeImages> {
  return parseNodeImages(survey.runtime, await node.script('images', survey.runtime, 'list'));
}

/** The images stay, for the containers that run them. */
export async function dropTags({ node, survey }: WiredNode, names: string[]): Promise<void> {
  if (names.length > 0) await node.script('images', survey.runtime, 'drop', ...names);
}

/** A pull replaces a tag's labels, so those that matter are put back. */
export async function pullOnNode({ node, survey }: WiredNode, name: string, held?: NodeImage): Promise<void> {
  const labels = held?.byHand ? [BY_HAND, ...(held.pinned ? [PINNED] : [])] : [];
  await node.script(
    'images',
    survey.runtime,
    'pull',
    name,
    survey.configPath ? hostsFolder(survey) : '',
    ...labels,
  );
}

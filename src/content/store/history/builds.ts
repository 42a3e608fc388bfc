// One tag's builds, and the rules for them. The list is in the order in which the tag last had them, so the last is
// its current build.
import * as z from 'zod';
import { limits } from '../../../base/limits.js';
import { type Digest, isDigest } from '../../../base/oci/digest.js';
import { shorten } from '../../../base/oci/reference.js';

const digest = z.custom<Digest>(isDigest);

export const buildSchema = z.object({
  number: z.number(),
  /** The number of the build that it took the tag from, which is where `undo` goes. */
  after: z.number().optional(),
  id: digest,
  time: z.number(),
  origin: z.enum(['built', 'loaded', 'pulled', 'unknown']),
  /** A hash of what it runs. Rebuilds that differ only in their attestations have the same one. */
  content: z.string(),
  /** Short hashes, from the base up, to compare the next build with. */
  layers: z.array(z.string()),
  steps: z.array(z.string()),
  changed: z.number().optional(),
  commit: z.string().optional(),
  outcome: z.enum(['ran', 'crashed']).optional(),
  /** The digests that deliveries have given it, oldest first. */
  delivered: z.array(digest),
});

export type Build = z.infer<typeof buildSchema>;
export type NewBuild = Omit<Build, 'number' | 'after' | 'outcome'>;
export type Outcome = NonNullable<Build['outcome']>;

export const digestsOf = ({ id, delivered }: Build): Digest[] => [id, ...delivered];

export function withDelivered(build: Build, digests: Digest[]): Build {
  return { ...build, delivered: [...new Set([...build.delivered, ...digests])].slice(-limits.buildsPerTag) };
}

/** The tag has got this image. A rebuild that changed nothing is no new build, or `undo` would seem to do nothing. */
export function withBuild(builds: Build[], build: NewBuild): Build[] {
  const current = builds.at(-1);
  if (current?.content === build.content) {
    const { id, origin, commit = current.commit, delivered } = build;
    return builds.with(-1, withDelivered({ ...current, id, origin, commit }, delivered));
  }
  const number = Math.max(0, ...builds.map((other) => other.number)) + 1;
  return [...builds, { ...build, number, after: current?.number }].slice(-limits.buildsPerTag);
}

/** `undo` has given the tag an earlier build. It has another id if the daemon has changed its image store since. */
export function withReturn(builds: Build[], number: number, id: Digest): Build[] {
  const build = builds.find((other) => other.number === number);
  return build ? [...builds.filter((other) => other !== build), { ...build, id }] : builds;
}

/** The builds that one `undo` after another would go to. */
export function earlierBuilds(builds: Build[], from = builds.at(-1)): Build[] {
  const before = builds.find(({ number }) => number === from?.after);
  return before ? [before, ...earlierBuilds(builds, before)] : [];
}

export const undoCommand = (name: string, to?: number): string =>
  `autoregistry undo ${shorten(name)}${to ? ` --to ${to}` : ''}`;

/** The command that goes back to the last build that ran, or else to the one before. Nothing, for a first build. */
export function wayBack(name: string, builds: Build[]): string | undefined {
  const earlier = earlierBuilds(builds);
  const ran = earlier.find(({ outcome }) => outcome === 'ran');
  return earlier[0] && undoCommand(name, ran === earlier[0] ? undefined : ran?.number);
}

/** Two newer builds have replaced it, and no `undo` has brought it back as the current build or the one before. */
export function isReplaced(build: Build, builds: Build[]): boolean {
  /** @guard the build before stays */
  return (
    !builds.slice(-2).includes(build) && builds.filter(({ number }) => number > build.number).length >= 2
  );
}

import { isDeepStrictEqual } from 'node:util';
import * as z from 'zod';
import { Emitter } from '../../../base/async/emitter.js';
import { limits } from '../../../base/limits.js';
import type { Digest } from '../../../base/oci/digest.js';
import { inFull } from '../../../base/oci/reference.js';
import type { PastBuild } from '../../../base/status/builds.js';
import type { Log } from '../../../base/status/log.js';
import { StateFile } from '../disk/state-file.js';
import {
  type Build,
  buildSchema,
  digestsOf,
  isReplaced,
  type NewBuild,
  type Outcome,
  wayBack,
  withBuild,
  withDelivered,
  withReturn,
} from './builds.js';

const stateSchema = z.object({
  /** By full name. The tag that moved last comes last. */
  tags: z.record(z.string(), z.array(buildSchema)),
  /** By a daemon's URL. */
  heardUntil: z.record(z.string(), z.number()),
});
type State = z.infer<typeof stateSchema>;

/** An image that we delivered, and that each tag which had it has left two builds behind. */
export interface ReplacedBuild {
  /** The full names of those tags. */
  names: string[];
  /** Every digest by which a node or a pod may know it. */
  digests: Digest[];
}

/** Podman's `localhost/myapp` has its history under `myapp`. */
export const withoutLocalhost = (name: string): string => inFull(name.replace(/^localhost\//, ''));

/** The builds that each tag has had. It emits `changed` for all news but that of how a build has fared. */
export class BuildHistory extends Emitter<{ changed: [] }> {
  private readonly tags: Map<string, Build[]>;
  private readonly heardUntil: State['heardUntil'];
  private knownReplaced?: Map<Digest, ReplacedBuild>;

  constructor(
    private readonly file: Pick<StateFile<State>, 'save' | 'saved'>,
    { tags, heardUntil }: State = { tags: {}, heardUntil: {} },
  ) {
    super();
    [this.tags, this.heardUntil] = [new Map(Object.entries(tags)), heardUntil];
  }

  static async open(dataDir: string, log: Log): Promise<BuildHistory> {
    const file = new StateFile(dataDir, 'history.json', stateSchema, log);
    return new BuildHistory(file, await file.load());
  }

  get names(): string[] {
    return [...this.tags.keys()];
  }

  private keyOf(name: string): string {
    const other = name.startsWith('localhost/') && !this.tags.has(name) && withoutLocalhost(name);
    return other && this.tags.has(other) ? other : name;
  }

  /** The current build is the last. */
  of(name: string): Build[] {
    return this.tags.get(this.keyOf(name)) ?? [];
  }

  /** Newest first. Within a millisecond, the tag that moved last comes first. */
  list(names = this.names.reverse()): PastBuild[] {
    const listOf = (name: string): PastBuild[] =>
      this.of(name)
        .map(({ number, id, time, changed, commit, outcome }, index, all): PastBuild => ({
          ...{ image: this.keyOf(name), number, id, time: new Date(time).toISOString(), changed, commit },
          outcome: outcome ?? 'never deployed',
          current: index === all.length - 1,
        }))
        .sort((a, b) => b.number - a.number);
    return names.length === 1
      ? listOf(names[0]!)
      : names.flatMap(listOf).sort((a, b) => Date.parse(b.time) - Date.parse(a.time));
  }

  /** For the tags that moved last, the builds that each had last. */
  latest(tags: number, buildsOfEach: number): PastBuild[] {
    return this.names
      .slice(-tags)
      .reverse()
      .flatMap((name) => {
        const recent = this.of(name).slice(-buildsOfEach);
        return this.list([name]).filter(({ number }) => recent.some((build) => build.number === number));
      });
  }

  wayBack(name: string): string | undefined {
    return wayBack(name, this.of(name));
  }

  /** By each digest that a delivery has given it. */
  get replaced(): ReadonlyMap<Digest, ReplacedBuild> {
    if (this.knownReplaced) return this.knownReplaced;
    const [byContent, stays] = [new Map<string, ReplacedBuild>(), new Set<string>()];
    this.knownReplaced = new Map();
    const all = [...this.tags].flatMap(([name, builds]) => builds.map((build) => ({ name, builds, build })));
    for (const { build, builds } of all)
      if (build.origin === 'pulled' || !isReplaced(build, builds)) stays.add(build.content).add(build.id);
    for (const { name, build } of all) {
      if (stays.has(build.content) || stays.has(build.id)) continue;
      const replaced = byContent.get(build.content) ?? { names: [], digests: [] };
      byContent.set(build.content, replaced);
      replaced.names.push(name);
      replaced.digests.push(...digestsOf(build));
      for (const digest of build.delivered) this.knownReplaced.set(digest, replaced);
    }
    return this.knownReplaced;
  }

  /** The time of the last of this daemon's events that is accounted for. */
  lastHeard(daemonUrl: string): number {
    return this.heardUntil[daemonUrl] ?? 0;
  }

  heard(daemonUrl: string, time: number): void {
    this.heardUntil[daemonUrl] = time;
  }

  moved(name: string, build: NewBuild): void {
    this.move(name, withBuild(this.of(name), build));
  }

  returned(name: string, number: number, id: Digest): void {
    this.move(name, withReturn(this.of(name), number, id));
  }

  delivered(id: Digest, digests: Digest[], commit?: string): void {
    const amended = (build: Build): Build =>
      build.id === id ? withDelivered({ ...build, ...(commit && { commit }) }, digests) : build;
    if (this.amend(this.names, amended)) this.changed();
  }

  /** `outcomes` are by any digest of a build. */
  fared(name: string, outcomes: ReadonlyMap<Digest, Outcome>): void {
    const amended = (build: Build): Build => {
      const seen = digestsOf(build).flatMap((digest) => outcomes.get(digest) ?? []);
      const outcome = seen.includes('crashed') ? 'crashed' : seen[0];
      return outcome && outcome !== build.outcome ? { ...build, outcome } : build;
    };
    if (this.amend([this.keyOf(name)], amended)) this.save();
  }

  saved(): Promise<void> {
    return this.file.saved();
  }

  /** Says whether anything has changed. */
  private amend(names: string[], amended: (build: Build) => Build): boolean {
    const changes = names
      .map((name) => [name, this.of(name).map(amended)] as const)
      .filter(([name, builds]) => !isDeepStrictEqual(builds, this.of(name)));
    for (const [name, builds] of changes) this.tags.set(name, builds);
    return changes.length > 0;
  }

  private move(name: string, builds: Build[]): void {
    const key = this.keyOf(name);
    this.tags.delete(key);
    if (this.tags.size >= limits.tagsWithHistory) {
      // Tilt and ko give each build a tag of its own. Those must not push out a tag that has a way back.
      const { names } = this;
      this.tags.delete(names.find((other) => this.of(other).length === 1) ?? names[0]!);
    }
    this.tags.set(key, builds);
    this.changed();
  }

  private changed(): void {
    this.knownReplaced = undefined;
    this.save();
    this.notify('changed');
  }

  private save(): void {
    this.file.save({ tags: Object.fromEntries(this.tags), heardUntil: this.heardUntil });
  }
}

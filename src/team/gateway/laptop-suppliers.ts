import { LATE, within } from '../../base/async/deadline.js';
import { messageOf } from '../../base/errors.js';
import type { Digest } from '../../base/oci/digest.js';
import { badGateway } from '../../base/oci/errors.js';
import { type ImageName, parseImageName } from '../../base/oci/reference.js';
import type { Ownership } from '../../base/status/format.js';
import type { LocalBuild } from '../../base/status/snapshot.js';
import type { Timeouts } from '../../base/timeouts.js';
import type { RepositoryView } from '../../content/repository-view.js';
import type { ManifestAnswer } from '../../content/store/answers.js';
import type { ImageStore } from '../../content/store/image-store.js';
import { mayGetBuilds } from '../../resolve/decision.js';
import type { DaemonFacts, StoredFacts } from '../../resolve/facts.js';
import type { LaptopAnswer } from './connected-laptop.js';
import { type Ledger, type OwnedName, ownedName } from './ledger.js';
import { Away, type Links } from './links.js';
import type { NodePlatforms } from './node-platforms.js';

interface Parts {
  ownerOf: (image: ImageName) => string | undefined;
  links: Links;
  ledger: Ledger;
  platforms: NodePlatforms;
  store: ImageStore;
  timeouts: Timeouts;
}

/** Serves the builds of users' laptops at a gateway. For a name with an owner, it stands where `LocalBuilds` does. */
export class LaptopBuilds {
  constructor(private readonly parts: Parts) {}

  /** Undefined if no laptop may supply the name to this client. */
  nameFor({ repository, requester }: RepositoryView, reference: string): OwnedName | undefined {
    const user = mayGetBuilds(requester) && this.parts.ownerOf({ repository, reference });
    return user ? ownedName(user, { repository, reference }) : undefined;
  }

  /** Unless `patient`, a laptop that is slow or may come back is not waited for. */
  async ask(name: OwnedName, patient: boolean): Promise<DaemonFacts> {
    const daemon = `the Docker daemon on ${name.user}'s laptop`;
    let answer: LaptopAnswer | typeof LATE;
    try {
      const asking = this.parts.links.reach(name.user, (laptop) => laptop.ask(name), patient);
      answer = await (patient ? asking : within(this.parts.timeouts.daemonGlance, asking));
    } catch (error) {
      if (error instanceof Away) return { state: 'down', cause: error.message };
      throw badGateway(`cannot ask ${name.user}'s laptop for ${name.image}: ${messageOf(error)}`);
    }
    if (answer === LATE || answer.state === 'silent')
      return {
        state: 'silent',
        cause: `${daemon} does not answer`,
        everBuilt: Boolean(await this.given(name)),
      };
    if (answer.state !== 'has')
      return answer.state === 'down'
        ? { state: 'down', cause: `${daemon} is not running` }
        : { state: 'lacks' };
    const failure = answer.problem === undefined ? undefined : notArrived(name, answer.problem);
    return {
      state: 'has',
      image: { origin: 'built', foreign: false, deliverable: !failure, delivered: answer.delivered, failure },
    };
  }

  given(name: OwnedName): Promise<StoredFacts['given']> {
    return this.parts.ledger.given(name);
  }

  /** Gives the laptop's build, once it has arrived. */
  async supply(name: OwnedName, delivered?: Digest): Promise<ManifestAnswer> {
    const { links, store } = this.parts;
    try {
      const digest = delivered ?? (await links.reach(name.user, (laptop) => laptop.receive(name)));
      const manifest = await store.linkedManifest(name.repository, digest, ['local']);
      if (!manifest) throw new Error(`${digest} has left the store; pull again`);
      return { manifest, source: 'local' };
    } catch (error) {
      throw notArrived(name, messageOf(error));
    }
  }

  withOwners(builds: LocalBuild[]): Promise<LocalBuild[]> {
    return Promise.all(
      builds.map(async (build) => ({
        ...build,
        owner: await this.ownershipOf(parseImageName(build.image)!).catch(() => undefined),
      })),
    );
  }

  /** For `why` and the status page. Undefined for a name that has no owner. */
  async ownershipOf(image: ImageName): Promise<Ownership | undefined> {
    const { ownerOf, links, ledger, platforms } = this.parts;
    const user = ownerOf(image);
    if (!user) return undefined;
    const [given, awaySince] = await Promise.all([
      ledger.given(ownedName(user, image)),
      links.awaySince(user),
    ]);
    const asText = (time?: number): string | undefined => (time ? new Date(time).toISOString() : undefined);
    return {
      user,
      built: asText(given?.build?.built),
      awaySince: asText(awaySince),
      warning: given?.build && platforms.misfitOf(given.build),
    };
  }
}

const notArrived = ({ user, image }: OwnedName, cause: string): Error =>
  badGateway(`${user}'s newest build of ${image} has not arrived: ${cause}`);

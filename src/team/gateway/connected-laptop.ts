import { isDeepStrictEqual } from 'node:util';
import { LRUCache } from 'lru-cache';
import pLimit from 'p-limit';
import { allEnded } from '../../base/async/all-ended.js';
import { LATE, within } from '../../base/async/deadline.js';
import { SingleFlight } from '../../base/async/single-flight.js';
import type { Context } from '../../base/context.js';
import { codeOf, messageOf } from '../../base/errors.js';
import { limits } from '../../base/limits.js';
import { type Digest, shortDigest } from '../../base/oci/digest.js';
import { type ImageName, parseImageName } from '../../base/oci/reference.js';
import { formatBytes, formatDuration } from '../../base/status/format.js';
import { logFailure, logStoreFailure } from '../../base/status/log.js';
import type { Hold, ImageStore } from '../../content/store/image-store.js';
import type { BuildContents } from '../../content/store/rows.js';
import type { Turn } from '../../content/store/tag-records.js';
import type { BuildOutcome, TagReading } from '../link/protocol.js';
import type { BlobReceiver } from './blob-receiver.js';
import { type LaptopClient, LinkLost } from './laptop-client.js';
import type { Ledger } from './ledger.js';
import type { NodePlatforms } from './node-platforms.js';
import { readOffer } from './offer.js';
import { type OwnedName, ownedName } from './owners.js';
import { type IsNamed, OverQuota, type Quota } from './quota.js';

/** What a laptop's daemon has under a name. `delivered` is set once that build is stored here. */
export type LaptopAnswer =
  { state: 'has'; delivered?: Digest; problem?: string } | { state: 'lacks' | 'down' | 'silent' };

/** A user's laptop, on this replica or on another. Both methods throw `LinkLost` if the way to it has gone. */
export interface Laptop {
  ask(name: OwnedName): Promise<LaptopAnswer>;
  /** Resolves once the laptop's newest build of the name is stored whole. */
  receive(name: OwnedName): Promise<Digest>;
}

export interface ReceivingParts extends Pick<Context, 'timeouts' | 'activity' | 'log'> {
  ownerOf: (image: ImageName) => string | undefined;
  store: ImageStore;
  ledger: Ledger;
  quota: Quota;
  blobs: BlobReceiver;
  platforms: NodePlatforms;
}

interface Known extends TagReading {
  /** Under this, all that comes of the reading is recorded. `turn` orders readings only within this link. */
  record: Turn;
  /** Aborted when the laptop has another image under the name. */
  superseded: AbortController;
  told?: string;
  /** Why the last transfer of this image failed. */
  refusal?: string;
}

/** A pull's question is not limited. These are, so that it does not wait behind hundreds of them. */
const AT_ONCE = { builds: 4, blobs: 4, names: 8 };

/** A laptop whose link this process holds. It records what the laptop says of its tags, and fetches their builds. */
export class ConnectedLaptop implements Laptop {
  private readonly known = new LRUCache<string, Known>({ max: limits.namesPerLaptop });
  private readonly transfers = new SingleFlight<Digest>();
  private readonly inTurn = pLimit(AT_ONCE.builds);
  private readonly namesInTurn = pLimit(AT_ONCE.names);
  /** The builds that did not fit the quota, which are fetched again once they do. */
  private readonly tooLarge = new LRUCache<string, { name: OwnedName; build: BuildContents }>({ max: 100 });

  constructor(
    readonly user: string,
    readonly client: LaptopClient,
    private readonly parts: ReceivingParts,
  ) {}

  /** Takes the laptop's news for as long as the link lasts. */
  async follow(): Promise<void> {
    // A tag may have been removed while the laptop was away.
    this.askAboutStored().catch(this.unattended);
    for (;;) {
      const news = await this.client.news();
      // While the store hangs, the next announcement must still be heard.
      const take = (reading: TagReading): Promise<unknown> =>
        within(this.parts.timeouts.storeAnswer, this.takeNews(reading));
      const inTurn = pLimit(AT_ONCE.names);
      await Promise.all(news.map((reading) => inTurn(take, reading)));
    }
  }

  private readonly unattended = (error: unknown): undefined =>
    logFailure(this.parts.log, `${this.user}'s laptop`, { user: this.user })(error);

  private async takeNews(reading: TagReading): Promise<void> {
    const name = this.owned(reading.name);
    if (name) this.fetchIfMissing(name, await this.record(name, reading));
    else if (reading.tag.state === 'has') this.refuseName(reading.name, reading.tag.id);
  }

  private fetchIfMissing(name: OwnedName, answer: LaptopAnswer): void {
    if (answer.state === 'has' && !answer.delivered && !answer.problem)
      this.receive(name).catch(this.unattended);
  }

  /** Asks about the names that have builds here, and of which this link has not told yet. */
  private async askAboutStored(): Promise<void> {
    const names = (await this.parts.quota.namesOf(this.user)).flatMap((image) => this.owned(image) ?? []);
    await Promise.all(
      names.map((name) => this.namesInTurn(() => (this.known.has(name.image) ? undefined : this.ask(name)))),
    );
  }

  /** The store has failed or lost records, and works again. Without `names`, any of them may be concerned. */
  resume(names = [...this.known.keys()]): void {
    for (const name of names.flatMap((image) => this.owned(image) ?? []))
      this.namesInTurn(async () => this.fetchIfMissing(name, await this.ask(name))).catch(this.unattended);
  }

  private owned(text: string): OwnedName | undefined {
    const image = parseImageName(text);
    return image && this.parts.ownerOf(image) === this.user ? ownedName(this.user, image) : undefined;
  }

  private refuseName(name: string, id: string): void {
    const reason = `the gateway does not give this name to ${this.user}; run connect again to get your names`;
    this.client.tell({ name, id, state: 'refused', reason });
    this.logRefusal(name, reason);
  }

  private logRefusal(image: string, reason: string): void {
    this.parts.activity.laptops.builds.add('refused');
    this.parts.log.warn(
      { event: 'build', result: 'refused', user: this.user, image },
      `refused ${this.user}'s build of ${image}: ${reason}`,
    );
  }

  async ask(name: OwnedName): Promise<LaptopAnswer> {
    const { client, parts } = this;
    const reading = await within(
      2 * parts.timeouts.daemonAnswer,
      client.tag(name.image),
      () => client.blobBytes,
    );
    return reading === LATE ? { state: 'silent' } : this.record(name, reading);
  }

  /** Makes a reading the known one, unless a later one is. */
  private learn(name: OwnedName, reading: TagReading): Known {
    const known = this.known.get(name.image);
    if (known && (reading.turn < known.turn || isDeepStrictEqual(reading.tag, known.tag)))
      return Object.assign(known, { turn: Math.max(known.turn, reading.turn) });
    known?.superseded.abort();
    this.tooLarge.delete(name.image);
    const record = this.parts.store.catalog.tagRecords.nextTurn(name, name.user);
    const next = { ...reading, name: name.image, record, superseded: new AbortController() };
    this.known.set(name.image, next);
    return next;
  }

  private async record(name: OwnedName, reading: TagReading): Promise<LaptopAnswer> {
    const { ledger, blobs, log } = this.parts;
    if (reading.tag.state === 'down' || reading.tag.state === 'silent') return { state: reading.tag.state };
    const known = this.learn(name, reading);
    const { tag, record } = known;
    // The answer holds even if it can't be written down.
    const unrecorded = logStoreFailure(log, `cannot record ${name.image}`, { image: name.image });
    if (tag.state === 'has') {
      const build = await ledger.laptopHas(name, record, tag.id, known.refusal).catch(unrecorded);
      if (build && this.tellSent(known, build)) this.retryTooLarge();
      return { state: 'has', delivered: build?.digest };
    }
    blobs.keepOnly(name);
    await (
      tag.state === 'withheld' ? ledger.refuse(name, record, tag.reason) : ledger.laptopLacks(name, record)
    ).catch(unrecorded);
    this.retryTooLarge();
    return tag.state === 'withheld' ? { state: 'has', problem: tag.reason } : { state: 'lacks' };
  }

  /** Says whether the outcome was news to the laptop. */
  private tell(known: Known, outcome: Omit<BuildOutcome, 'name' | 'id'>): boolean {
    if (known.tag.state !== 'has' || known.told === (known.told = JSON.stringify(outcome))) return false;
    this.client.tell({ name: known.name, id: known.tag.id, ...outcome });
    return true;
  }

  private tellSent(known: Known, build: BuildContents): boolean {
    known.refusal = undefined;
    return this.tell(known, { state: 'sent', reason: this.parts.platforms.misfitOf(build) });
  }

  /** The builds that are not stored, for `status`. */
  get unfinished(): { image: string; refusal?: string }[] {
    return [...this.known.values()].flatMap(({ name: image, tag, refusal }) => {
      if (tag.state === 'withheld') return { image, refusal: tag.reason };
      return tag.state === 'has' && (refusal ?? this.transfers.has(`${image} ${tag.id}`))
        ? { image, refusal }
        : [];
    });
  }

  private readonly isNamed: IsNamed = (image, id) => {
    const tag = this.known.get(image)?.tag;
    return tag ? tag.state === 'has' && tag.id === id : this.owned(image) !== undefined;
  };

  private retryTooLarge(): void {
    for (const { name, build } of [...this.tooLarge.values()])
      this.parts.quota
        .fits(name, build, this.isNamed)
        .then((fits) => (fits && this.tooLarge.delete(name.image) ? this.receive(name) : undefined))
        .catch(this.unattended);
  }

  async receive(name: OwnedName): Promise<Digest> {
    if (!this.known.has(name.image)) await this.ask(name);
    for (;;) {
      const known = this.known.get(name.image);
      if (known?.tag.state !== 'has')
        throw new Error(
          known?.tag.state === 'withheld' ? known.tag.reason : 'the laptop no longer offers it',
        );
      const [{ id }, { signal }] = [known.tag, known.superseded];
      try {
        return await this.transfers.run(`${name.image} ${id}`, () => this.transferOrRefuse(name, id, known));
      } catch (error) {
        if (!signal.aborted && !(error instanceof Superseded)) throw error;
      } finally {
        if (!signal.aborted && this.client.session.isOpen) this.retryTooLarge();
      }
    }
  }

  private async transferOrRefuse(name: OwnedName, id: string, known: Known): Promise<Digest> {
    const { store, ledger, blobs } = this.parts;
    const { signal } = known.superseded;
    // Each try gets an outcome, since the laptop holds the build's blobs until then.
    known.told = known.refusal = undefined;
    this.tooLarge.delete(name.image);
    try {
      const last = await ledger.lastBuild(name);
      const build =
        last?.whole && !last.removed && last.build?.id === id
          ? last.build
          : await this.inTurn(() => store.holding((hold) => this.transfer(name, known, hold)));
      this.tellSent(known, build);
      return build.digest;
    } catch (error) {
      if (signal.aborted) throw new Superseded();
      if (error instanceof LinkLost) throw error;
      const reason = codeOf(error) === 'ENOSPC' ? "the gateway's disk is full" : messageOf(error);
      known.refusal = reason;
      blobs.keepOnly(name);
      await ledger.refuse(name, known.record, reason, id).catch(() => undefined);
      this.tell(known, { state: 'refused', reason });
      this.logRefusal(name.image, reason);
      throw new Error(reason, { cause: error });
    }
  }

  private async admit(name: OwnedName, build: BuildContents, signal: AbortSignal): Promise<void> {
    const { quota } = this.parts;
    try {
      await quota.admit(name, build, this.isNamed, signal).catch(async (error: unknown) => {
        if (!(error instanceof OverQuota)) throw error;
        // A stored build counts until the laptop has said that its tag has another.
        await this.askAboutStored();
        return quota.admit(name, build, this.isNamed, signal);
      });
    } catch (error) {
      if (error instanceof OverQuota && !signal.aborted) this.tooLarge.set(name.image, { name, build });
      throw error;
    }
  }

  private async transfer(name: OwnedName, known: Known, hold: Hold): Promise<BuildContents> {
    const { store, ledger, blobs, activity, log } = this.parts;
    const [{ signal }, started] = [known.superseded, performance.now()];
    signal.throwIfAborted();
    const { offer, failure, ...reading } = await this.client.build(name.image, signal);
    if (!isDeepStrictEqual(reading.tag, known.tag)) await this.record(name, reading);
    signal.throwIfAborted();
    if (!offer || reading.tag.state !== 'has')
      throw new Error(failure ?? "the laptop's Docker daemon does not answer");

    const { build, manifests } = readOffer(reading.tag.id, offer);
    hold.add(...build.content.map(({ digest }) => digest));
    await this.admit(name, build, signal);
    blobs.keepOnly(name, build);
    const layers = build.content.filter(({ mediaType }) => !mediaType);
    const lacking = await Promise.all(layers.map((blob) => blobs.lacking(name, blob)));
    const total = lacking.reduce((sum: number, bytes = 0) => sum + bytes, 0);
    this.tell(known, { state: 'sending', total });

    const inTurn = pLimit(AT_ONCE.blobs);
    await allEnded([
      ...layers.map((blob) => inTurn(() => blobs.receive(name, blob, this.client, signal))),
      ...manifests.map(({ bytes, digest }) => store.addBytes(bytes, digest)),
    ]);
    await ledger.commit(name, known.record, build, signal);
    signal.throwIfAborted();

    const [{ user, image }, ms] = [name, Math.round(performance.now() - started)];
    activity.laptops.builds.add('received');
    log.info(
      { event: 'build', result: 'received', user, image, digest: build.digest, bytes: total, ms },
      `received ${image} (${shortDigest(build.digest)}, ${formatBytes(total)} new) from ${user} in ${formatDuration(ms)}`,
    );
    return build;
  }
}

/** A transfer has ended because the laptop has another image under its name. */
class Superseded extends Error {}

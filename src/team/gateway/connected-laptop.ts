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
import type { ImageStore } from '../../content/store/image-store.js';
import type { BuildContents } from '../../content/store/rows.js';
import type { Turn } from '../../content/store/tag-records.js';
import type { BuildOutcome, TagReading } from '../link/protocol.js';
import type { BlobReceiver } from './blob-receiver.js';
import { type LaptopClient, LinkLost } from './laptop-client.js';
import { type Ledger, type OwnedName, ownedName } from './ledger.js';
import type { NodePlatforms } from './node-platforms.js';
import { readOffer } from './offer.js';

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
  blobs: BlobReceiver;
  platforms: NodePlatforms;
}

interface Known extends TagReading {
  /** Under this, all that comes of the reading is recorded. `turn` orders readings only within this link. */
  record: Turn;
  /** Aborted when the laptop has another image under the name. */
  superseded: AbortController;
  told?: string;
}

const AT_ONCE = { builds: 4, blobs: 4 };

/** A laptop whose link this process holds. It records what the laptop says of its tags, and fetches their builds. */
export class ConnectedLaptop implements Laptop {
  private readonly known = new LRUCache<string, Known>({ max: limits.namesPerLaptop });
  private readonly transfers = new SingleFlight<Digest>();
  private readonly inTurn = pLimit(AT_ONCE.builds);

  constructor(
    readonly user: string,
    readonly client: LaptopClient,
    private readonly parts: ReceivingParts,
  ) {}

  /** Takes the laptop's news for as long as the link lasts. */
  async follow(): Promise<void> {
    const { ledger, log } = this.parts;
    const failed = logFailure(log, `${this.user}'s laptop`, { user: this.user });
    const askAgain = (names: string[]): Promise<unknown> =>
      Promise.all(names.flatMap((name) => this.owned(name) ?? []).map((name) => this.ask(name)));
    // A tag may have been removed while the laptop was away.
    ledger.namesOf(this.user).then(askAgain).catch(failed);
    for (;;) {
      for (const reading of await this.client.news()) {
        const name = this.owned(reading.name);
        if (!name) {
          if (reading.tag.state === 'has') this.refuseName(reading.name, reading.tag.id);
          continue;
        }
        const answer = await this.record(name, reading);
        if (answer.state === 'has' && !answer.delivered && !answer.problem) this.receive(name).catch(failed);
      }
    }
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
    const reading = await within(2 * this.parts.timeouts.daemonAnswer, this.client.tag(name.image));
    return reading === LATE ? { state: 'silent' } : this.record(name, reading);
  }

  /** Makes a reading the known one, unless a later one is. */
  private learn(name: OwnedName, reading: TagReading): Known {
    const known = this.known.get(name.image);
    if (known && (reading.turn < known.turn || isDeepStrictEqual(reading.tag, known.tag)))
      return Object.assign(known, { turn: Math.max(known.turn, reading.turn) });
    known?.superseded.abort();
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
      const build = await ledger.laptopHas(name, record, tag.id).catch(unrecorded);
      if (build) this.tellSent(known, build);
      return { state: 'has', delivered: build?.digest };
    }
    blobs.keepOnly(name);
    await (
      tag.state === 'withheld' ? ledger.refuse(name, record, tag.reason) : ledger.laptopLacks(name, record)
    ).catch(unrecorded);
    return tag.state === 'withheld' ? { state: 'has', problem: tag.reason } : { state: 'lacks' };
  }

  private tell(known: Known, outcome: Omit<BuildOutcome, 'name' | 'id'>): void {
    if (known.tag.state === 'has' && known.told !== (known.told = JSON.stringify(outcome)))
      this.client.tell({ name: known.name, id: known.tag.id, ...outcome });
  }

  private tellSent(known: Known, build: BuildContents): void {
    this.tell(known, { state: 'sent', reason: this.parts.platforms.misfitOf(build) });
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
      }
    }
  }

  private async transferOrRefuse(name: OwnedName, id: string, known: Known): Promise<Digest> {
    const { ledger, blobs } = this.parts;
    const { signal } = known.superseded;
    try {
      const last = await ledger.lastBuild(name);
      const build =
        last?.whole && !last.removed && last.build?.id === id
          ? last.build
          : await this.inTurn(() => this.transfer(name, known));
      this.tellSent(known, build);
      return build.digest;
    } catch (error) {
      if (signal.aborted) throw new Superseded();
      if (error instanceof LinkLost) throw error;
      const reason = codeOf(error) === 'ENOSPC' ? "the gateway's disk is full" : messageOf(error);
      blobs.keepOnly(name);
      await ledger.refuse(name, known.record, reason).catch(() => undefined);
      this.tell(known, { state: 'refused', reason });
      this.logRefusal(name.image, reason);
      throw new Error(reason, { cause: error });
    }
  }

  private async transfer(name: OwnedName, known: Known): Promise<BuildContents> {
    const { store, ledger, blobs, activity, log } = this.parts;
    const [{ signal }, started] = [known.superseded, performance.now()];
    signal.throwIfAborted();
    const { offer, failure, ...reading } = await this.client.build(name.image, signal);
    if (!isDeepStrictEqual(reading.tag, known.tag)) await this.record(name, reading);
    signal.throwIfAborted();
    if (!offer || reading.tag.state !== 'has')
      throw new Error(failure ?? "the laptop's Docker daemon does not answer");

    const { build, manifests } = readOffer(reading.tag.id, offer);
    await ledger.admit(name, build, signal);
    blobs.keepOnly(name, build);
    const layers = build.content.filter(({ mediaType }) => !mediaType);
    const lacking = await Promise.all(layers.map((blob) => blobs.lacking(name, blob)));
    const total = lacking.reduce((sum: number, bytes = 0) => sum + bytes, 0);
    this.tell(known, { state: 'sending', total });

    const inTurn = pLimit(AT_ONCE.blobs);
    const repository = name.repository.name;
    await allEnded([
      ...layers.map((blob) => inTurn(() => blobs.receive(name, blob, this.client, signal))),
      ...manifests.map(({ bytes, digest }) => store.addBytes(bytes, digest)),
    ]);
    await Promise.all(
      manifests.map(({ digest, mediaType }) =>
        store.catalog.manifests.local.put({ repository, digest, mediaType }),
      ),
    );
    await ledger.commit(name, known.record, build, signal);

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

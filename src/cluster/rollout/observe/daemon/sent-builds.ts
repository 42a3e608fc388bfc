import { once } from 'node:events';
import type { Digest } from '../../../../base/oci/digest.js';
import { parseImageName, shorten } from '../../../../base/oci/reference.js';
import type { LocalImage } from '../../../../docker/daemon/images/inspect.js';
import type { ImageEvent } from '../../../../docker/daemon/origins/events.js';
import { detailsOf } from '../../../../docker/supply/daemon-suppliers.js';
import type { GatewayLink } from '../../../../team/laptop/gateway-link.js';
import { offerIdOf, type Offers } from '../../../../team/laptop/offers.js';
import type { Outbox, SendStatus } from '../../../../team/laptop/outbox.js';
import type { BuildSource, HeldImage } from './build-source.js';
import type { CurrentBuilds } from './current-builds.js';

interface Parts {
  offers: Offers;
  outbox: Outbox;
  link: GatewayLink;
}

/** Tells rollouts what a pull through the gateway would get. A build counts as delivered once the gateway has it. */
export class SentBuilds implements BuildSource {
  constructor(
    private readonly daemon: CurrentBuilds,
    private readonly parts: Parts,
  ) {}

  async ids(): Promise<Map<string, Digest>> {
    return new Map([...(await this.daemon.ids())].filter(([name]) => this.parts.offers.isAgreed(name)));
  }

  async idOf(name: string): Promise<Digest | undefined> {
    return this.parts.offers.isAgreed(name) ? this.daemon.idOf(name) : undefined;
  }

  pastEvents(): Promise<ImageEvent[]> {
    return this.daemon.pastEvents();
  }

  partsOf(digest: Digest): Promise<Digest[]> {
    return this.daemon.partsOf(digest);
  }

  private async read(name: string): Promise<LocalImage | undefined> {
    const { reading, image } = await this.parts.offers.read(name);
    if (reading.tag.state === 'down' || reading.tag.state === 'silent')
      throw new Error('the Docker daemon does not answer');
    return image;
  }

  async find(name: string): Promise<HeldImage | undefined> {
    const image = await this.read(name);
    if (!image) return undefined;
    const { repository } = parseImageName(name)!;
    return {
      ...(await this.daemon.describe(repository, detailsOf(image, repository))),
      // Only builds are offered.
      showsNoPull: true,
      delivered: this.parts.outbox.buildOf(name, offerIdOf(image))?.state === 'sent',
      publishes: false,
    };
  }

  /** What the gateway gives for a tag that was removed here is not known, so its workloads are left alone. */
  fallback(): Promise<undefined> {
    return Promise.resolve(undefined);
  }

  /** The build is on its way already, so this only waits. */
  async deliver(name: string): Promise<void> {
    const { outbox, link } = this.parts;
    const image = await this.read(name);
    const build = (): SendStatus | undefined => image && outbox.buildOf(name, offerIdOf(image));
    while (build()?.state === 'sending') await once(outbox, 'changed');
    if (build()?.state !== 'sent')
      throw new Error(`the gateway lacks it: ${build()?.reason ?? link.status?.problem ?? 'it has changed'}`);
  }

  async pullFailure(name: string): Promise<string | undefined> {
    const { offers, outbox } = this.parts;
    if (!offers.isAgreed(name)) return undefined;
    const { tag } = (await offers.read(name)).reading;
    return tag.state === 'lacks'
      ? `no ${shorten(name)}: it is one of your names, and is not built`
      : outbox.builds.find(({ image }) => image === name)?.reason;
  }
}

import { randomBytes } from 'node:crypto';
import { Readable } from 'node:stream';
import { messageOf } from '../../../base/errors.js';
import type { Digest } from '../../../base/oci/digest.js';
import type { Log } from '../../../base/status/log.js';
import { type Engine, statusOf } from '../../daemon/engine-api.js';
import { inspect, type LocalImage } from '../../daemon/images/inspect.js';
import { DELIVERY_REPOSITORY, listImages, tagImage } from '../../daemon/images/names.js';
import { jsonLines } from '../../daemon/json-lines.js';

const TEMPORARY = new RegExp(`^(?:127\\.0\\.0\\.1|\\[::1\\]):\\d+/${DELIVERY_REPOSITORY}[:@]`);

/** The suffix of a tag whose image we made ourselves, for a `PullBack`. That image is deleted with its tag. */
const OWN_IMAGE = '-layers';

function remove(engine: Engine, name: string, force = false): Promise<unknown> {
  return engine.json({
    method: 'DELETE',
    path: `/images/${name}`,
    query: { noprune: '1', force: force ? '1' : '0' },
  });
}

async function importEmptyImage({ docker }: Engine): Promise<string> {
  const EMPTY_TAR = Buffer.alloc(1024);
  const progress = await docker.importImage(Readable.from([EMPTY_TAR]), {
    message: 'autoregistry placeholder',
  });
  let id: string | undefined;
  for await (const { status = '' } of jsonLines<{ status?: string }>(progress as Readable))
    id = /[0-9a-f]{64}/.exec(status)?.[0] ?? id;
  if (!id) throw new Error('the daemon did not import a placeholder image');
  return id;
}

/**
 * Gives an image the temporary name under which the daemon pushes it to us, and removes that name without harming
 * the image.
 */
export class TemporaryTags {
  private readonly inUse = new Set<string>();
  /** The removals that go on after `whileTagged` has returned, each with its image's id. */
  private readonly removals = new Map<Promise<unknown>, Digest>();

  constructor(
    /** Begins each tag, so that we clean up only our own and not those of another autoregistry on the same daemon. */
    private readonly owner: string,
    private readonly log: Log,
  ) {}

  newTag(): string {
    return `${this.owner}-${randomBytes(6).toString('hex')}`;
  }

  newTagForOwnImage(): string {
    return this.newTag() + OWN_IMAGE;
  }

  /**
   * Runs `work` while the image has the name. The image is tagged by its id, so a rebuild meanwhile can't change
   * what is pushed. After a success the name is removed while the caller goes on; `removed` waits for that.
   */
  async whileTagged<T>(image: LocalImage, name: string, work: () => Promise<T>): Promise<T> {
    const { engine, id } = image;
    const working = tagImage(engine, id, name).then(work);
    const removal = this.removingAfter(engine, name, () => working, image);
    const result = await working.catch(() => removal);
    this.removals.set(removal, id);
    void removal.finally(() => this.removals.delete(removal));
    return result;
  }

  /** Resolves once the names of finished pushes are gone: those of one image, or else of all. */
  async removed(image?: LocalImage): Promise<void> {
    for (const [removal, id] of this.removals) if (!image || id === image.id) await removal;
  }

  async removingAfter<T>(
    engine: Engine,
    name: string,
    work: () => Promise<T>,
    image?: LocalImage,
  ): Promise<T> {
    this.inUse.add(name);
    try {
      return await work();
    } finally {
      await this.untag(engine, name, image).catch((error: unknown) => {
        this.log.warn(
          { event: 'tag-left' },
          `cannot remove the temporary tag ${name} yet: ${messageOf(error)}`,
        );
      });
      this.inUse.delete(name);
    }
  }

  /**
   * Removes a temporary name. Docker deletes an image with its last name, so an image that has no other needs a
   * detour to stay, untagged, as it would have without us.
   */
  private async untag(engine: Engine, name: string, before?: LocalImage): Promise<void> {
    const image = await inspect(engine, name);
    if (!image) return;
    const { containerdStore } = await engine.info();
    const isClassic = !containerdStore && !engine.isPodman;
    const isLastName = [...image.tags, ...(isClassic ? image.digests : [])].every((other) =>
      TEMPORARY.test(other),
    );
    const wasRemoved = async (): Promise<boolean> =>
      Boolean(before?.tags.length) && !(await inspect(engine, before!.name));
    // If the user has removed the image meanwhile, only our name has kept it alive, and it may go.
    if (isLastName && !name.endsWith(OWN_IMAGE) && !(await wasRemoved())) {
      if (isClassic) return this.untagUnderChild(image, name);
      // Moving the name to an empty image leaves the user's image in place. The empty one is removed below.
      await tagImage(engine, await importEmptyImage(engine), name);
    }
    await remove(engine, name).catch((error: unknown) => {
      if (statusOf(error) === 409) return remove(engine, name, true);
      if (statusOf(error) !== 404) throw error;
    });
  }

  /**
   * On the classic store, moving the tag would leave a `name@digest` of ours on the image. But that store never
   * deletes an image that has a child, so the image gets one while the name is removed.
   */
  private async untagUnderChild({ engine, id }: LocalImage, name: string): Promise<void> {
    const container = await engine.docker.createContainer({
      Image: id,
      Cmd: ['never-started'],
      NetworkDisabled: true,
    });
    const child = await engine
      .json<{ Id: string }>({ method: 'POST', path: '/commit', query: { container: container.id } })
      .finally(() => container.remove({ v: true }));
    await remove(engine, name, true).finally(() => remove(engine, child.Id));
  }

  /** Removes the temporary tags that a crash of this proxy left behind. */
  async sweep(engine: Engine): Promise<void> {
    const images = await listImages(engine);
    for (const name of images.flatMap(({ RepoTags }) => RepoTags ?? [])) {
      const isOurs = TEMPORARY.test(name) && name.replace(TEMPORARY, '').startsWith(`${this.owner}-`);
      if (isOurs && !this.inUse.has(name)) await this.untag(engine, name);
    }
  }
}

import type { Manifest } from '../../../base/oci/manifest.js';
import type { LocalImage } from '../../daemon/images/inspect.js';
import { push, type Transfer } from '../../daemon/transfers.js';
import type { Relay } from '../../relay/relay.js';
import type { ExpectedPushes, Terms } from './expected-pushes.js';
import type { PushRoute } from './route.js';
import type { TemporaryTags } from './temporary-tags.js';

/** What it takes to have the daemon push to the proxy, or pull from it. */
export interface PushParts {
  route: PushRoute;
  relay: Relay;
  expectedPushes: ExpectedPushes;
  temporaryTags: TemporaryTags;
}

/** Has the daemon push an image to the proxy under a temporary name, and gives the manifest that arrived. */
export async function pushImage(
  { route, expectedPushes, temporaryTags }: PushParts,
  image: LocalImage,
  transfer: Transfer,
  terms: Terms,
): Promise<Manifest> {
  const { engine } = image;
  const { repository, carry } = await route.destinationFor(engine, transfer);
  const { containerdStore } = await engine.info();
  const tag = temporaryTags.newTag();
  const { login } = expectedPushes;
  // Docker 28's containerd store sends a token unasked, which saves a refused request for each blob.
  const sendsToken = containerdStore && Number.parseInt(engine.version) >= 28;
  const credentials = sendsToken ? { registryToken: login.password } : login;
  const send = (watched: Transfer): Promise<unknown> =>
    push(engine, { repository, tag, credentials, onLoopback: true }, watched);
  const { manifest } = await expectedPushes.expect(
    tag,
    () => temporaryTags.whileTagged(image, `${repository}:${tag}`, () => carry(send)),
    terms,
  );
  if (!manifest) throw new Error('it ended without writing a manifest');

  // If the containerd store holds only some platforms of an index, it pushes one of them in the index's place.
  const isOnePlatform = manifest.config && containerdStore;
  if (manifest.digest !== image.id && manifest.config?.digest !== image.id && !isOnePlatform)
    throw new Error(`it wrote ${manifest.digest}, which is not the image ${image.id}`);
  return manifest;
}

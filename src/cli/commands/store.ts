import { type Operations, requireImageName } from '../../app/control/operations.js';
import { messageOf } from '../../base/errors.js';
import { shortDigest } from '../../base/oci/digest.js';
import { shorten } from '../../base/oci/reference.js';
import type { Settings } from '../../base/settings/settings.js';
import { describeOwnership, formatBytes, SOURCE_LABELS } from '../../base/status/format.js';
import { printable } from '../../base/text/terminal.js';
import { print, report, type Reporting, table, warn } from './output.js';
import { withOperations } from './running-proxy.js';
import { describeSent } from './status/link-rows.js';
import { askUsage, describeUsage } from './status/store-usage.js';

const PARTITIONS = { ...SOURCE_LABELS, private: "cache, with a client's login" };

export async function images(settings: Settings, options: Reporting): Promise<void> {
  const [stored, proxy, usage] = await withOperations(settings, (operations) =>
    Promise.all([operations.images(), operations.about(), askUsage(operations)]),
  );
  const notes = stored.map(({ owner, gateway }) =>
    owner ? describeOwnership(owner, Date.now()) : gateway && describeSent(gateway),
  );
  const heading = stored.some(({ owner }) => owner) ? 'OWNER' : notes.some(Boolean) ? 'GATEWAY' : [];
  const rows = stored.map(({ image, origin, digest, size, updated }, index) =>
    [
      image,
      PARTITIONS[origin],
      shortDigest(digest),
      formatBytes(size),
      `${updated.slice(0, 16).replace('T', ' ')} UTC`,
    ].concat(notes[index] ?? []),
  );
  const unlisted = (proxy?.link?.builds ?? [])
    .filter((build) => !stored.some(({ gateway }) => gateway?.image === build.image))
    .map((build) => printable(`Not in this store: ${build.image}: ${describeSent(build)}`));
  const arrival = proxy?.link || proxy?.laptops ? 'build or pull' : 'pull';
  report(options, stored, () =>
    [
      rows.length > 0
        ? table([['IMAGE', 'SOURCE', 'DIGEST', 'SIZE', 'UPDATED'].concat(heading), ...rows])
        : `The store has no images yet. They arrive with the first ${arrival}.`,
      ...unlisted,
      ...(usage && rows.length > 0 ? [`\nIn all, ${describeUsage(usage)}.`] : []),
    ].join('\n'),
  );
}

export async function prune(
  settings: Settings,
  options: Reporting & { dryRun?: boolean; all?: boolean },
): Promise<void> {
  const request = { dryRun: Boolean(options.dryRun), all: Boolean(options.all) };
  const result = await withOperations(settings, (operations) => operations.prune(request));
  const [verb, { nodes = [] }] = [result.dryRun ? 'Would remove' : 'Removed', result];
  const ofNodes = nodes.flatMap(({ node, builds }) =>
    builds.map(
      ({ image, digest }) => `${verb} the build ${shortDigest(digest)} of ${shorten(image)} from ${node}.`,
    ),
  );
  const none = nodes.length > 0 && nodes.every(({ builds, problem }) => builds.length === 0 && !problem);
  report(options, result, () =>
    [
      `${verb} ${result.blobs} blobs, ${formatBytes(result.bytes)}.`,
      ...(none ? ['No node has an old build to remove.'] : ofNodes),
    ]
      .map(printable)
      .join('\n'),
  );
  for (const { node, problem } of nodes) if (problem) warn(`${node} may keep old builds: ${problem}`);
}

/** One image's failure doesn't keep the others from being done. */
async function forEachImage<T>(
  settings: Settings,
  names: string[],
  options: Reporting,
  work: (operations: Operations, name: string) => Promise<T>,
  asText: (result: T) => string,
): Promise<void> {
  names.forEach(requireImageName);
  const results: T[] = [];
  await withOperations(settings, async (operations) => {
    for (const name of names) {
      try {
        results.push(await work(operations, name));
        if (!options.json) print(printable(asText(results.at(-1)!)));
      } catch (error) {
        warn(`${name}: ${messageOf(error)}`);
        process.exitCode = 1;
      }
    }
  });
  if (options.json) report(options, results, () => '');
}

export function pull(
  settings: Settings,
  names: string[],
  options: Reporting & { platform?: string },
): Promise<void> {
  return forEachImage(
    settings,
    names,
    options,
    (operations, image) => operations.pull({ image, platform: options.platform }),
    ({ image, digest, size, source }) =>
      `${image} is in the store (${shortDigest(digest)}, ${formatBytes(size)}, from ${SOURCE_LABELS[source]})`,
  );
}

export function removeImages(settings: Settings, names: string[], options: Reporting): Promise<void> {
  return forEachImage(
    settings,
    names,
    options,
    async (operations, image) => {
      const { blobs, bytes } = await operations.remove(image);
      return { image, blobs, bytes };
    },
    ({ image, bytes }) => `Removed ${image}, which freed ${formatBytes(bytes)}.`,
  );
}

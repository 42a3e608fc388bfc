import type { Descriptor, Manifest } from './manifest.js';

const GO_ARCHITECTURES: Record<string, string> = { x64: 'amd64', ia32: '386', ppc64: 'ppc64le' };
/** The variants that mean no more than their architecture does. */
const BASELINE = ['amd64/v1', 'arm64/v8'];
const ALSO_RUNS: Record<string, string> = { 'linux/amd64': 'linux/386', 'linux/arm64': 'linux/arm' };

/** The platform of Linux containers on this machine. */
export const OWN_PLATFORM = `linux/${GO_ARCHITECTURES[process.arch] ?? process.arch}`;

/** A platform as `--platform` takes it, such as `linux/amd64/v3`. */
export function formatPlatform({ os, architecture, variant }: NonNullable<Descriptor['platform']>): string {
  const isPlain = !variant || BASELINE.includes(`${architecture}/${variant}`);
  return `${os}/${architecture}${isPlain ? '' : `/${variant}`}`;
}

/** The platforms that an index has images for. */
export function platformsIn({ children }: Manifest): string[] {
  return children.flatMap(({ platform }) =>
    platform && platform.os !== 'unknown' ? formatPlatform(platform) : [],
  );
}

/** Whether a machine may run an image without emulation. It can't be known which variants its processor has. */
export function runsOn(machine: string, image: string): boolean {
  return [machine, ALSO_RUNS[machine]].some((platform) => `${image}/`.startsWith(`${platform}/`));
}

import { pasteable } from '../../../base/text/shell-quote.js';
import type { Snapshot, Workload } from '../snapshot.js';

/** A command for the user to paste. It names the context, as the current one may be another cluster's. */
export function kubectl(
  { kubectlContext }: Pick<Snapshot, 'kubectlContext'>,
  { namespace }: { namespace: string },
  ...words: string[]
): string {
  const flags = ['--context', kubectlContext, ...(namespace === 'default' ? [] : ['-n', namespace])];
  return pasteable({ program: 'kubectl', args: [...flags, ...words] });
}

export const resourceOf = ({ kind, name }: Workload): string => `${kind.toLowerCase()}/${name}`;

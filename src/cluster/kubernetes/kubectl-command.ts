import { pasteable } from '../../base/text/shell-quote.js';

/** A command for the user to paste. It names the context, as the current one may be another cluster's. */
export function kubectl(
  { kubectlContext, isShared }: { kubectlContext: string; isShared?: boolean },
  { namespace }: { namespace: string },
  ...words: string[]
): string {
  // A context of the user's own may have another namespace as its default.
  const flags = [
    '--context',
    kubectlContext,
    ...(namespace === 'default' && !isShared ? [] : ['-n', namespace]),
  ];
  return pasteable({ program: 'kubectl', args: [...flags, ...words] });
}

import { isDigest } from '../../base/oci/digest.js';
import { formatImageName, type ImageName } from '../../base/oci/reference.js';
import { ownerIn } from '../../base/settings/build-patterns.js';
import type { Settings } from '../../base/settings/settings.js';

/** What the gateway needs to know of `access.users` and `access.repositories`. */
export interface Accounts {
  has(user: string): boolean;
  /** Undefined for a user who may use every repository. */
  rulesOf(user: string): ((repository: string) => boolean) | undefined;
}

/** The user whose laptop may supply a name, if there is one. */
export function ownerOfName(
  { access }: Pick<Settings, 'access'>,
  accounts: Accounts,
  image: ImageName,
): string | undefined {
  const user =
    access.builds.length > 0 && !isDigest(image.reference) && ownerIn(access.builds, formatImageName(image));
  return user && accounts.has(user) && accounts.rulesOf(user)?.(image.repository.name) !== false
    ? user
    : undefined;
}

/** An image name, with the user who owns it. */
export interface OwnedName extends ImageName {
  user: string;
  image: string;
}

export const ownedName = (user: string, name: ImageName): OwnedName => ({
  ...name,
  user,
  image: formatImageName(name),
});

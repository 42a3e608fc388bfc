import { messageOf } from '../../base/errors.js';
import { isService } from '../../base/settings/overrides.js';
import type { Registry } from '../../base/settings/registries.js';
import type { Settings } from '../../base/settings/settings.js';
import { silentLog } from '../../base/status/log.js';
import type { Timeouts } from '../../base/timeouts.js';
import { askHelper, HelperMissing } from '../../content/upstream/login/credential-helper.js';
import { Keychain } from '../../content/upstream/login/keychain.js';
import type { Check } from './check.js';

/** Looks for each registry's login, and so runs the credential helpers. */
export async function checkLogins({ registries }: Settings, timeouts: Timeouts): Promise<Check[]> {
  const keychain = new Keychain(process.env, timeouts, silentLog());
  const loggedIn: string[] = [];
  const problems = new Map<string, Check>();
  const checkOne = async ({ name, credentials, upstreams }: Registry): Promise<void> => {
    const rethrow = (error: unknown): never => {
      throw error;
    };
    try {
      for (const place of upstreams.length > 0
        ? keychain.places(credentials, name, undefined, rethrow)
        : []) {
        const login =
          place.helper === undefined
            ? place.credentials
            : await askHelper(place.helper, place.server, timeouts.doctorHelper);
        if (login) return void loggedIn.push(name);
      }
    } catch (error) {
      const fix =
        typeof credentials === 'string'
          ? isService() && error instanceof HelperMissing
            ? `install the helper, and run autoregistry up in a shell that finds it; or take it out of Docker's config.json`
            : `install or unlock the helper, or take it out of Docker's config.json; then: docker login ${name}`
          : `set the password for ${name} where the settings say`;
      problems.set(messageOf(error), { name: 'credentials', status: 'fail', detail: messageOf(error), fix });
    }
  };
  await Promise.all(registries.all().map(checkOne));
  const detail =
    loggedIn.length > 0 ? `logins for ${loggedIn.sort().join(', ')}` : 'no logins; public images only';
  return problems.size > 0 ? [...problems.values()] : [{ name: 'credentials', status: 'ok', detail }];
}

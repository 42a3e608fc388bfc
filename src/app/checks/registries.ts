import { LATE, within } from '../../base/async/deadline.js';
import { messageOf } from '../../base/errors.js';
import type { Registries, Registry } from '../../base/settings/registries.js';
import { pingCall } from '../../content/upstream/endpoint.js';
import type { UpstreamPool } from '../../content/upstream/pool.js';
import type { Check } from './check.js';

/** Pings a registry's upstream, with no login. Undefined if it answers at all, or if there is none. */
export async function whyUnreachable(
  registry: Registry,
  upstreams: UpstreamPool,
  patience = upstreams.timeouts.doctorRegistry,
): Promise<string | undefined> {
  const home = upstreams.of(registry)?.home;
  if (!home) return undefined;
  const answer = await within(
    patience,
    home.read({ ...pingCall(upstreams.timeouts), identity: { kind: 'verbatim' } }),
  );
  if (answer === LATE) return `${home.endpoint.url.host} does not answer in ${patience / 1000} s`;
  answer.response?.discard();
  return answer.kind === 'unavailable' && !answer.error.outage.answered ? answer.error.message : undefined;
}

export const registryCheckName = ({ name }: Registry): string => `registry ${name}`;

/** An unreachable registry is only a warning, since builds and cached images pull without it. */
export async function checkRegistries(registries: Registries, upstreams: UpstreamPool): Promise<Check[]> {
  const remotes = registries.all().filter((registry) => registry.upstreams.length > 0);
  const problems = await Promise.all(
    remotes.map((registry) => whyUnreachable(registry, upstreams).catch(messageOf)),
  );
  const reached = remotes.filter((_, index) => !problems[index]).map(({ name }) => name);
  const warnings = remotes.flatMap((registry, index): Check[] =>
    problems[index] ? [{ name: registryCheckName(registry), status: 'warn', detail: problems[index] }] : [],
  );
  return reached.length > 0
    ? [{ name: 'registries', status: 'ok', detail: `reaches ${reached.join(', ')}` }, ...warnings]
    : warnings;
}

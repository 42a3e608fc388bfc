import { execFile } from 'node:child_process';
import { once } from 'node:events';
import { readFile } from 'node:fs/promises';
import { dirname } from 'node:path';
import { promisify } from 'node:util';
import spawn from 'cross-spawn';
import type { ProxyDescription } from '../../app/control/description.js';
import { codeOf, failWith, messageOf } from '../../base/errors.js';
import { ownAddresses } from '../../base/net/addresses.js';
import { HOST_ALIASES } from '../../base/net/host-names.js';
import { parseHttpUrl, portOf } from '../../base/net/urls.js';
import { hostnameOf, isLocalhost } from '../../base/oci/reference.js';
import { findProgram } from '../../base/os/programs.js';
import type { Settings } from '../../base/settings/settings.js';
import { type Command, pasteable } from '../../base/text/shell-quote.js';
import { openSharedCa } from '../../base/tls/shared-ca.js';
import type { Flavour } from '../../cluster/nodes/node.js';
import { k3dCreate, namesOldK3s, plainCreate } from '../../cluster/wiring/create-commands.js';
import { attachCluster, awaitNodes, markForProxy } from './attach.js';
import { print, warn } from './output.js';
import { describeProxy } from './running-proxy.js';
import { ensureUp } from './service.js';

type Options = { print?: boolean; up?: boolean; rollout?: boolean };

/**
 * Removes HTTP_PROXY and HTTPS_PROXY if they name this proxy. kind and minikube copy them to nodes and pods, where
 * that address leads nowhere.
 */
function withoutOwnProxy(env: NodeJS.ProcessEnv, { listen }: ProxyDescription): NodeJS.ProcessEnv {
  const isOwn = (url?: URL): boolean =>
    url !== undefined &&
    listen.some(({ port }) => port === portOf(url)) &&
    (isLocalhost(url.host) || [...HOST_ALIASES, ...ownAddresses()].includes(hostnameOf(url.host)));
  return Object.fromEntries(
    Object.entries(env).filter(
      ([name, value = '']) => !/^https?_proxy$/i.test(name) || !isOwn(parseHttpUrl(value, 'http')),
    ),
  );
}

async function runTool({ program, args }: Command, proxy: ProxyDescription): Promise<void> {
  const child = spawn(findProgram(program) ?? program, args, {
    env: withoutOwnProxy(process.env, proxy),
    stdio: 'inherit',
  });
  const [code] = (await once(child, 'exit').catch((cause: unknown) => {
    throw new Error(
      codeOf(cause) === 'ENOENT' ? `${program} is not on the PATH; install it first` : messageOf(cause),
      { cause },
    );
  })) as [number | null];
  if (code !== 0) throw new Error(`${program} failed${code ? ` with exit code ${code}` : ''}`);
}

/**
 * Whether `k3d cluster create` will run a k3s that reads no hosts.toml. Its version is in a flag, a configuration
 * file, or `k3d version`.
 */
async function getsOldK3s(more: string[]): Promise<boolean> {
  const words = more.flatMap((word) => word.split(/(?<=^--?\w+)=/));
  const file = words.find((_, index) => ['--config', '-c'].includes(words[index - 1] ?? ''));
  const named = `${more.join(' ')} ${file ? await readFile(file, 'utf8').catch(() => '') : ''}`;
  const asking = promisify(execFile)('k3d', ['version'], { timeout: 10_000 });
  asking.child.stdin?.end();
  return namesOldK3s(`${named} ${(await asking.catch(() => undefined))?.stdout}`);
}

async function withCa(
  settings: Settings,
  proxy: ProxyDescription,
  name: string,
  more: string[],
): Promise<Command> {
  // The CA has to exist first, since Docker would mount a missing file as an empty folder.
  await openSharedCa(dirname(proxy.caPath), settings.dataDir, proxy.constrainTo);
  return k3dCreate(name, proxy, more);
}

async function printCreate(
  settings: Settings,
  flavour: Flavour,
  name: string,
  more: string[],
  { rollout }: Options,
): Promise<void> {
  const proxy = await describeProxy(settings);
  if (!proxy.serving)
    warn('the proxy is not running, and the cluster cannot pull without it; start it with: autoregistry up');
  if (flavour === 'k3d' && !proxy.requiresLogin && !proxy.secure && !rollout)
    return print(pasteable(await withCa(settings, proxy, name, more)));
  const attach = {
    program: 'autoregistry',
    args: ['attach', `${flavour}-${name}`, ...(rollout ? ['--rollout'] : [])],
  };
  print(
    [plainCreate(flavour, name, more), attach]
      .map((command) => pasteable(command))
      .join(process.platform === 'win32' ? '; ' : ' && '),
  );
}

/** Runs the cluster's tool with only the user's arguments, and wires the nodes once they exist. */
export async function create(
  settings: Settings,
  flavour: Flavour,
  name: string,
  more: string[],
  options: Options,
): Promise<void> {
  if (options.print) return printCreate(settings, flavour, name, more, options);
  if (!findProgram(flavour)) throw new Error(`${flavour} is not on the PATH; install it first`);
  const proxy =
    options.up === false
      ? await describeProxy(settings)
      : { ...(await ensureUp(settings, options)), serving: true };
  const byVariable =
    flavour === 'k3d' && !proxy.requiresLogin && (!proxy.serving || (await getsOldK3s(more)));
  await runTool(
    byVariable ? await withCa(settings, proxy, name, more) : plainCreate(flavour, name, more),
    proxy,
  );
  const context = `${flavour}-${name}`;
  if (!proxy.serving) {
    if (!byVariable || options.rollout) await markForProxy(settings, proxy, context, options.rollout);
    return warn(
      'the proxy is not running; it wires the cluster when it starts: autoregistry up; then test it with: autoregistry doctor --live',
    );
  }
  await awaitNodes(proxy, context)
    .then(() => attachCluster(settings, context, options))
    .catch(
      failWith(
        'the cluster exists, but does not use the proxy',
        `once that is mended, run: autoregistry attach ${context}`,
      ),
    );
}

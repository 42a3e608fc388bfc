// Runs the programs that a kubeconfig logs in with. Their output holds secrets, so no error quotes it.
import { once } from 'node:events';
import { isAbsolute } from 'node:path';
import * as z from 'zod';
import { LATE, within } from '../../base/async/deadline.js';
import { lazy } from '../../base/async/lazy.js';
import { codeOf } from '../../base/errors.js';
import { limits } from '../../base/limits.js';
import { parseJson } from '../../base/oci/manifest.js';
import { findProgram } from '../../base/os/programs.js';
import type { Cluster, LoginPlugin } from './kubeconfig.js';

const crossSpawn = lazy<typeof import('cross-spawn')>('cross-spawn');

const text = z.string().nullish();
const answerSchema = z.object({
  status: z.object({
    token: text,
    clientCertificateData: text,
    clientKeyData: text,
    expirationTimestamp: text,
  }),
});

export interface Credential {
  token?: string;
  cert?: string;
  key?: string;
  expires?: number;
}

type Program = Partial<LoginPlugin> & Pick<LoginPlugin, 'command'>;

const oneLine = (lines: string): string => lines.replace(/\s+/g, ' ').trim();

/** Gives the program's output. It gets no input, since nobody sits at the proxy's terminal. */
export async function runLoginProgram(
  { command, args = [], env = [], installHint }: Program,
  timeout: number,
  signal?: AbortSignal,
): Promise<string> {
  const path = isAbsolute(command) ? command : findProgram(command);
  if (!path)
    throw new Error(
      `${command} is not on the proxy's PATH (${oneLine(installHint ?? 'install it')}; then run: autoregistry up)`,
    );
  // On Windows it may be a .cmd file, which Node itself refuses to run.
  const child = crossSpawn()(path, args, {
    env: { ...process.env, ...Object.fromEntries(env.map(({ name, value }) => [name, value])) },
    stdio: ['ignore', 'pipe', 'pipe'],
    windowsHide: true,
    signal,
  });
  let [output, complaint] = ['', ''];
  child
    .stdout!.setEncoding('utf8')
    .on('data', (more: string) => (output = (output + more).slice(0, limits.tokenBytes)));
  child
    .stderr!.setEncoding('utf8')
    .on('data', (more: string) => (complaint = (complaint + more).slice(-300)));
  // A browser that it has opened may keep its error output open, so the end of that is waited for only briefly.
  const ended = Promise.all([once(child, 'exit'), once(child.stdout!, 'close')]);
  const closed = once(child, 'close').catch(() => undefined);
  try {
    const outcome = await within(timeout, ended).catch((cause: unknown) => {
      throw new Error(`${command} does not run: ${codeOf(cause)}`, { cause });
    });
    if (outcome !== LATE && child.exitCode === 0) return output;
    await within(200, closed);
    const how = outcome === LATE ? `did not end in ${timeout / 1000} s` : 'failed';
    throw new Error([`${command} ${how}`, oneLine(complaint)].filter(Boolean).join(': '));
  } finally {
    child.kill('SIGKILL');
    for (const stream of [child.stdout, child.stderr]) stream?.destroy();
  }
}

/** Asks an `exec` plug-in for a credential, by client-go's protocol. */
export async function askPlugin(
  plugin: LoginPlugin,
  { server, ca, insecure, serverName, proxy, pluginConfig }: Cluster,
  timeout: number,
  signal?: AbortSignal,
): Promise<Credential> {
  const cluster = plugin.provideClusterInfo && {
    server: server.href.replace(/\/$/, ''),
    'certificate-authority-data': ca && Buffer.from(ca).toString('base64'),
    'insecure-skip-tls-verify': insecure,
    'tls-server-name': serverName,
    'proxy-url': proxy?.href,
    config: pluginConfig,
  };
  const spec = { interactive: false, ...(cluster && { cluster }) };
  const value = JSON.stringify({ apiVersion: plugin.apiVersion, kind: 'ExecCredential', spec });
  const env = [...(plugin.env ?? []), { name: 'KUBERNETES_EXEC_INFO', value }];
  const output = await runLoginProgram({ ...plugin, env }, timeout, signal);
  const { status } = answerSchema.safeParse(parseJson(output)).data ?? {};
  if (!status?.token && !status?.clientCertificateData)
    throw new Error(`${plugin.command} gave no credential`);
  return {
    token: status.token || undefined,
    cert: status.clientCertificateData || undefined,
    key: status.clientKeyData || undefined,
    expires: Date.parse(status.expirationTimestamp ?? '') || undefined,
  };
}

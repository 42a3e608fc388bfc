import * as z from 'zod';
import { parseHttpUrl } from '../../base/net/urls.js';
import { parseJson } from '../../base/oci/manifest.js';

/** How a node's own kubectl reaches the API. */
export interface Credentials {
  /** The API's URL as the node sees it. */
  server: URL;
  /** Absent where the node's kubectl checks no certificate. */
  ca?: string;
  cert?: string;
  key?: string;
  token?: string;
}

const pem = z
  .string()
  .transform((data) => Buffer.from(data, 'base64').toString())
  .optional();

const kubeconfig = z.object({
  clusters: z.tuple([
    z.object({ cluster: z.object({ server: z.string(), 'certificate-authority-data': pem }) }),
  ]),
  users: z.tuple([
    z.object({
      user: z.object({
        'client-certificate-data': pem,
        'client-key-data': pem,
        token: z.string().optional(),
      }),
    }),
  ]),
});

/** The kubectl arguments that print the current context, with its certificate files inline. */
export const SHOW_KUBECONFIG = ['config', 'view', '--raw', '--minify', '--flatten', '--output=json'];

export function parseKubeconfig(text: string): Credentials | undefined {
  const { data } = kubeconfig.safeParse(parseJson(text));
  if (!data) return undefined;
  const [{ cluster }, { user }] = [data.clusters[0], data.users[0]];
  const server = parseHttpUrl(cluster.server);
  if (server?.protocol !== 'https:') return undefined;
  return {
    server,
    ca: cluster['certificate-authority-data'] || undefined,
    cert: user['client-certificate-data'],
    key: user['client-key-data'],
    token: user.token,
  };
}

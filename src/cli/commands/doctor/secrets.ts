import { orUndefined } from '../../../base/errors.js';
import {
  type DockerConfig,
  DockerConfigFile,
  parseDockerConfig,
} from '../../../base/settings/docker-config.js';
import type { Settings } from '../../../base/settings/settings.js';
import { readText } from '../../../base/text/text-file.js';
import { podmanAuthFiles } from '../../../content/upstream/login/login-files.js';
import { passwordVariables } from '../../service/variables.js';

// Keeps secrets out of `doctor --report`. The report holds only chosen fields, but some are free text, such as errors
// and the log. So that text is searched for the secrets that we can find, and for anything shaped like one.

const HIDDEN = '[hidden]';
const SHORTEST = 4;
const SECRET_NAME = /PASS(?!WORD_STORE)|SECRET|TOKEN|CREDENTIAL|KEY|AUTH(?!_SOCK|_FILE)/i;
const SHAPES: [RegExp, string][] = [
  [/-----BEGIN [^]*?(-----END [^-]*-----|$)/g, HIDDEN],
  [/(\w:\/\/)[^\s"]*@/g, `$1${HIDDEN}@`],
  [/(\w:\/\/[^\s?"]*)\?[^\s"]*/g, `$1?${HIDDEN}`],
  [/\b(Basic|Bearer) (?!realm=)[\w+/.~=-]{8,}/gi, `$1 ${HIDDEN}`],
  [/\b(\w*(?:password|secret|token)\\?"?(?:=|\\?": ?)\\?"?)[^\s"\\&,]+/gi, `$1${HIDDEN}`],
  [/\b(eyJ[\w-]{8,}(\.[\w-]+)*|(gh[pousr]_|github_pat_|dckr_[po]at_|glpat-|ya29\.)[\w.-]{8,})/g, HIDDEN],
];

const orNone = (read: () => (string | undefined)[]): string[] =>
  (orUndefined(read) ?? []).flatMap((text) => text ?? []);

/** A `user:password`, its password alone, and its Base64. */
const formsOf = (login: string): string[] => [
  login,
  login.slice(login.indexOf(':') + 1),
  Buffer.from(login).toString('base64'),
];

function loginsIn({ auths }: DockerConfig): string[] {
  return [...auths.values()].flatMap(({ auth, username, password, identitytoken, registrytoken }) => [
    ...(auth ? formsOf(Buffer.from(auth, 'base64').toString()) : []),
    ...(password ? formsOf(`${username}:${password}`) : []),
    ...[identitytoken ?? [], registrytoken ?? []].flat(),
  ]);
}

/** The password in a URL, which may lack its scheme, as written and decoded. */
function passwordsInUrl(text: string): string[] {
  const login = /^(?:\w+:\/\/)?([^/]*:.*)@/.exec(text)?.[1];
  return login ? [...formsOf(login), ...orNone(() => formsOf(decodeURIComponent(login)))] : [];
}

/** The secrets that the settings and these sets of variables lead to. */
export function findSecrets(settings: Settings, environments: NodeJS.ProcessEnv[]): string[] {
  const named = passwordVariables(settings);
  const inEnvironment = (env: NodeJS.ProcessEnv): string[] => [
    ...Object.entries(env).flatMap(([name, value = '']) =>
      SECRET_NAME.test(name) || named.includes(name) ? value : passwordsInUrl(value),
    ),
    ...orNone(() => loginsIn(parseDockerConfig(env.DOCKER_AUTH_CONFIG ?? '', ''))),
    ...[undefined, ...podmanAuthFiles(env)].flatMap((path) =>
      orNone(() => loginsIn(new DockerConfigFile(env, path).read())),
    ),
  ];
  const inSettings = [...settings.registries.defined(), settings.store].flatMap(({ credentials }) => {
    if (typeof credentials === 'string') return [];
    const { username, passwordFile, passwordEnv = '' } = credentials;
    return orNone(() =>
      passwordFile ? [readText(passwordFile, '').trim()] : environments.map((env) => env[passwordEnv]),
    ).flatMap((password) => formsOf(`${username}:${password}`));
  });
  const { http, https } = settings.upstreamProxy;
  const inUrls = [http?.href, https?.href, settings.docker.host].flatMap((url) => passwordsInUrl(url ?? ''));
  return [...environments.flatMap(inEnvironment), ...inSettings, ...inUrls];
}

export function hideSecrets(text: string, secrets: string[]): string {
  const forms = secrets
    .filter((secret) => secret.length >= SHORTEST)
    .flatMap((secret) => [
      secret,
      JSON.stringify(secret).slice(1, -1),
      ...orNone(() => [encodeURIComponent(secret)]),
    ]);
  // Longest first, so that a secret which holds another goes as a whole.
  const known = [...new Set(forms)].sort((a, b) => b.length - a.length);
  const withoutKnown = known.reduce((rest, secret) => rest.replaceAll(secret, HIDDEN), text);
  return SHAPES.reduce((rest, [shape, replacement]) => rest.replace(shape, replacement), withoutKnown);
}

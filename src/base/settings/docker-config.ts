import { homedir } from 'node:os';
import { join } from 'node:path';
import { parseJson } from '../oci/manifest.js';
import { readText, versionOf } from '../text/text-file.js';

export interface AuthEntry {
  auth?: string;
  username?: string;
  password?: string;
  identitytoken?: string;
  registrytoken?: string;
}

/** Docker's config.json, or Podman's auth.json. */
export interface DockerConfig {
  auths: Map<string, AuthEntry>;
  credHelpers: Map<string, string>;
  credsStore?: string;
  currentContext?: string;
}

// Docker and Podman read these files with Go's JSON decoder, so we copy its rules: a field name matches in any
// letter case, a later field wins, null and wrong types are skipped, and text after the first value is ignored.

const entriesOf = (value: unknown): [string, unknown][] =>
  typeof value === 'object' ? Object.entries(value ?? {}) : [];

function valuesOf(object: unknown, field: string): unknown[] {
  return entriesOf(object).flatMap(([key, value]) =>
    key.toLowerCase() === field.toLowerCase() ? [value] : [],
  );
}

function textOf(object: unknown, field: string): string | undefined {
  return valuesOf(object, field).findLast((value) => typeof value === 'string');
}

function firstValueIn(text: string): string {
  let depth = 0;
  for (const { 0: token, index } of text.matchAll(/"(?:[^"\\]|\\.)*"|[{}]/g)) {
    if (token === '{') depth++;
    if (token === '}' && --depth === 0) return text.slice(0, index + 1);
  }
  return text;
}

export function parseDockerConfig(text: string, source: string): DockerConfig {
  const json = text.trim() ? parseJson(firstValueIn(text)) : {};
  // The parser's own message would quote the text, which holds passwords.
  if (typeof json !== 'object') throw new Error(`${source} is not valid Docker configuration; fix its JSON`);
  const fields = ['auth', 'username', 'password', 'identitytoken', 'registrytoken'];
  const authOf = (entry: unknown): AuthEntry =>
    Object.fromEntries(fields.map((field) => [field, textOf(entry, field)]));
  const merged = (field: string): [string, unknown][] => valuesOf(json, field).flatMap(entriesOf);
  return {
    auths: new Map(merged('auths').map(([key, entry]) => [key, authOf(entry)])),
    credHelpers: new Map(
      merged('credHelpers').map(([key, name]) => [key, typeof name === 'string' ? name : '']),
    ),
    credsStore: textOf(json, 'credsStore'),
    currentContext: textOf(json, 'currentContext'),
  };
}

/** One of those files, read again whenever it has changed. */
export class DockerConfigFile {
  readonly folder: string;
  readonly path: string;
  private last?: { version?: string; config: DockerConfig };

  constructor(env: NodeJS.ProcessEnv, path?: string) {
    this.folder = env.DOCKER_CONFIG || join(homedir(), '.docker');
    this.path = path ?? join(this.folder, 'config.json');
  }

  read(): DockerConfig {
    const version = versionOf(this.path);
    if (!this.last || this.last.version !== version) {
      const text = version ? readText(this.path, 'the Docker configuration') : '';
      this.last = { version, config: parseDockerConfig(text, this.path) };
    }
    return this.last.config;
  }
}

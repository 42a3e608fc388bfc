import { homedir } from 'node:os';
import { join } from 'node:path';
import { z } from 'zod';
import { parseJson } from '../oci/manifest.js';
import { readText, versionOf } from './text-file.js';

const optionalText = z.string().nullish();
const auth = z.object({
  auth: optionalText,
  username: optionalText,
  password: optionalText,
  identitytoken: optionalText,
});
const schema = z.object({
  auths: z.record(z.string(), auth).nullish(),
  credHelpers: z.record(z.string(), z.string()).nullish(),
  credsStore: optionalText,
  currentContext: optionalText,
});

export type DockerConfig = z.infer<typeof schema>;

export function parseDockerConfig(text: string, source: string): DockerConfig {
  const { data } = schema.safeParse(text.trim() ? parseJson(text) : {});
  // The parser's own message would quote the text, which holds passwords.
  if (!data) throw new Error(`${source} is not valid Docker configuration; fix its JSON`);
  return data;
}

/** The docker CLI's config.json as it is now. */
export class DockerConfigFile {
  readonly folder: string;
  private last?: { version: string; config: DockerConfig };

  constructor(env: NodeJS.ProcessEnv) {
    this.folder = env.DOCKER_CONFIG || join(homedir(), '.docker');
  }

  read(): DockerConfig {
    const path = join(this.folder, 'config.json');
    const version = versionOf(path);
    if (!version) return {};
    if (this.last?.version !== version) {
      this.last = { version, config: parseDockerConfig(readText(path, 'the Docker configuration'), path) };
    }
    return this.last.config;
  }
}

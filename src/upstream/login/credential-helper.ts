import { execFile } from 'node:child_process';
import { z } from 'zod';
import { codeOf } from '../../errors.js';
import { limits } from '../../limits.js';
import type { Credentials } from '../../oci/auth.js';
import { parseJson } from '../../oci/manifest.js';

const answer = z.object({ Username: z.string(), Secret: z.string() });

/** Runs `docker-credential-NAME get`. Its output can hold secrets, so no error quotes it. */
export function askHelper(
  name: string,
  server: string,
  timeout: number = limits.helper,
): Promise<Credentials | undefined> {
  const program = `docker-credential-${name}`;
  return new Promise((resolve, reject) => {
    if (/[/\\]/.test(name)) throw new Error(`${program} is not a program name`);
    const options = {
      timeout,
      killSignal: 'SIGKILL',
      maxBuffer: limits.tokenBytes,
      windowsHide: true,
    } as const;
    const child = execFile(program, ['get'], options, (error, stdout) => {
      if (codeOf(error) === 'ENOENT') return reject(new Error(`${program} is not on the PATH`));
      if (error?.killed) return reject(new Error(`${program} did not answer in ${timeout / 1000} s`));
      if (error && stdout.includes('credentials not found')) return resolve(undefined);
      if (error) return reject(new Error(`${program} failed with exit code ${error.code}`));
      const { data } = answer.safeParse(parseJson(stdout));
      if (!data) return reject(new Error(`${program} gave an answer that is not credentials`));
      if (!data.Secret) return resolve(undefined);
      resolve(
        data.Username === '<token>'
          ? { refreshToken: data.Secret }
          : { username: data.Username, password: data.Secret },
      );
    });
    child.stdin?.on('error', () => undefined).end(server);
  });
}

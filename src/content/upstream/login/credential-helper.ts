import * as z from 'zod';
import { setActiveTimeout } from '../../../base/async/deadline.js';
import { lazy } from '../../../base/async/lazy.js';
import { codeOf } from '../../../base/errors.js';
import { limits } from '../../../base/limits.js';
import type { Credentials } from '../../../base/oci/auth.js';
import { parseJson } from '../../../base/oci/manifest.js';
import { findProgram } from '../../../base/os/programs.js';

const answer = z.object({ Username: z.string(), Secret: z.string() });

/** What macOS says when its prompt is denied, times out, or can't be shown. */
const KEYCHAIN_REFUSAL =
  /user canceled|interaction is not allowed|passphrase you entered|keychain (cannot|is locked)/i;

const crossSpawn = lazy<typeof import('cross-spawn')>('cross-spawn');

export class HelperMissing extends Error {}

function run(
  program: string,
  input: string,
  timeout: number,
): Promise<{ code: number | null; output: string }> {
  const path = findProgram(program);
  if (!path) throw new HelperMissing(`${program} is not on the PATH`);
  // On Windows a helper may be a .cmd file, which Node itself refuses to run.
  const child = crossSpawn()(path, ['get'], { stdio: ['pipe', 'pipe', 'ignore'], windowsHide: true });
  return new Promise((resolve, reject) => {
    const giveUp = (problem: string): void => {
      child.kill('SIGKILL');
      child.stdout?.destroy();
      reject(new Error(`${program} ${problem}`));
    };
    const timer = setActiveTimeout(() => giveUp(`did not answer in ${timeout / 1000} s`), timeout);
    let output = '';
    child.stdout?.setEncoding('utf8').on('data', (text: string) => {
      if ((output += text).length > limits.tokenBytes) giveUp('gave an answer that is not credentials');
    });
    child.on('error', (error) => (clearInterval(timer), giveUp(`does not run: ${codeOf(error)}`)));
    child.on('close', (code) => (clearInterval(timer), resolve({ code, output })));
    child.stdin?.on('error', () => undefined).end(input);
  });
}

/** Runs `docker-credential-NAME get`. Its output can hold secrets, so no error quotes it. */
export async function askHelper(
  name: string,
  server: string,
  timeout: number,
): Promise<Credentials | undefined> {
  const program = `docker-credential-${name}`;
  if (/[/\\]/.test(name)) throw new Error(`${program} is not a program name`);
  const { code, output } = await run(program, server, timeout);
  if (code !== 0) {
    if (output.includes('credentials not found')) return undefined;
    if (KEYCHAIN_REFUSAL.test(output))
      throw new Error(`the keychain refused ${program}; unlock it, and choose Always Allow when it asks`);
    throw new Error(`${program} failed with exit code ${code}`);
  }
  const { data } = answer.safeParse(parseJson(output));
  if (!data) throw new Error(`${program} gave an answer that is not credentials`);
  if (!data.Secret) return undefined;
  return data.Username === '<token>'
    ? { refreshToken: data.Secret }
    : { username: data.Username, password: data.Secret };
}

import { PassThrough, type Readable } from 'node:stream';
import { text } from 'node:stream/consumers';
import { finished } from 'node:stream/promises';
import type Docker from 'dockerode';

export interface Exec {
  /** Ends when the program does. */
  stdout: Readable;
  exit: Promise<{ code: number; stderr: string }>;
}

/** `docker exec` as root. With `until`, the program gets a standard input, which that signal closes. */
export async function exec(
  container: Docker.Container,
  command: string[],
  until?: AbortSignal,
): Promise<Exec> {
  const hasInput = until !== undefined;
  const created = await container.exec({
    Cmd: command,
    User: '0',
    AttachStdin: hasInput,
    AttachStdout: true,
    AttachStderr: true,
  });
  const stream = await created.start(hasInput ? { hijack: true, stdin: true } : {});
  const [stdout, stderr] = [new PassThrough(), new PassThrough()];
  (container.modem as Docker['modem']).demuxStream(stream, stdout, stderr);
  const ended = finished(stream, { writable: false, signal: until }).finally(() => {
    stream.destroy();
    stdout.end();
    stderr.end();
  });
  const exit = Promise.all([text(stderr), ended]).then(async ([complaint]) => ({
    code: (await created.inspect()).ExitCode ?? 0,
    stderr: complaint,
  }));
  // The caller may stop reading the output and never await this, which must not be an unhandled rejection.
  exit.catch(() => undefined);
  return { stdout, exit };
}

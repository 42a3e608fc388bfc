import { randomUUID } from 'node:crypto';
import { type Duplex, type Readable, Writable } from 'node:stream';
import { finished } from 'node:stream/promises';
import type Docker from 'dockerode';
import { quote } from './shell.js';

export interface Outcome {
  code: number;
  stdout: string;
  stderr: string;
}

const AS_ROOT = { User: '0', AttachStdout: true, AttachStderr: true };
const LONGEST_LAST_LINE = 64;

/** Gathers one of a program's outputs. */
class Output extends Writable {
  private chunks: Buffer[] = [];
  tail = '';

  override _write(chunk: Buffer, _: string, done: () => void): void {
    this.chunks.push(chunk);
    this.tail = (this.tail + chunk.subarray(-LONGEST_LAST_LINE).toString('latin1')).slice(-LONGEST_LAST_LINE);
    this.emit('grown');
    done();
  }

  take(): string {
    this.tail = '';
    return Buffer.concat(this.chunks.splice(0)).toString();
  }
}

function outputsOf(container: Docker.Container, stream: Readable): [Output, Output] {
  const outputs: [Output, Output] = [new Output(), new Output()];
  (container.modem as Docker['modem']).demuxStream(stream, ...outputs);
  return outputs;
}

/** `docker exec`. */
export async function execOnce(container: Docker.Container, command: string[]): Promise<Outcome> {
  const exec = await container.exec({ Cmd: command, ...AS_ROOT });
  const stream = await exec.start({});
  const [stdout, stderr] = outputsOf(container, stream);
  await finished(stream, { writable: false });
  return { code: (await exec.inspect()).ExitCode ?? 0, stdout: stdout.take(), stderr: stderr.take() };
}

/** `docker exec -i sh`, which runs one command after another. */
export class OpenShell {
  private readonly outputs: [Output, Output];

  private constructor(
    container: Docker.Container,
    private readonly stream: Duplex,
  ) {
    this.outputs = outputsOf(container, stream);
    stream.on('error', () => this.close()).on('end', () => this.close());
  }

  static async open(container: Docker.Container, abortSignal: AbortSignal): Promise<OpenShell> {
    const exec = await container.exec({ Cmd: ['sh'], AttachStdin: true, ...AS_ROOT, abortSignal });
    return new OpenShell(container, await exec.start({ hijack: true, stdin: true, abortSignal }));
  }

  /** A mark that the command can't know ends each output. */
  run(command: string[]): Promise<Outcome> {
    const { stream, outputs } = this;
    const mark = randomUUID();
    const ending = new RegExp(`${mark} (\\d+)\\n$`);
    return new Promise((resolve, reject) => {
      const lost = (): void => reject(new Error('the connection to the node ended'));
      if (stream.destroyed) return lost();
      const check = (): void => {
        const [code, other] = outputs.map(({ tail }) => ending.exec(tail)?.[1]);
        if (!code || !other) return;
        stream.off('close', lost);
        const [stdout = '', stderr = ''] = outputs.map((output) =>
          output.off('grown', check).take().replace(ending, ''),
        );
        resolve({ code: Number(code), stdout, stderr });
      };
      stream.once('close', lost);
      for (const output of outputs) output.on('grown', check);
      const words = command.map((word) => quote(word, 'linux')).join(' ');
      stream.write(`${words} </dev/null; echo ${mark} $?; echo ${mark} 0 >&2\n`);
    });
  }

  close(): void {
    this.stream.destroy();
  }
}

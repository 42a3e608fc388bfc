import { spawn } from 'node:child_process';
import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import {
  existsSync,
  mkdirSync,
  mkdtempSync,
  readdirSync,
  readFileSync,
  rmSync,
  writeFileSync,
} from 'node:fs';
import { connect, createServer } from 'node:net';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { pathToFileURL } from 'node:url';
import { LATE, withinWallClock } from '../../dist/base/async/deadline.js';
import { envOf, isTestFile } from './engines.js';

export { sleep };

const scratch = mkdtempSync(join(tmpdir(), 'ar'));
const children = new Set();
process.on('exit', () => {
  for (const child of children) child.kill('SIGKILL');
  // In a namespace the folder holds mounts, and goes when the namespace has.
  if (!process.env.RIG_ISOLATED) rmSync(scratch, { recursive: true, force: true, maxRetries: 3 });
});

if (isTestFile) {
  // A test that failed half way may have left a server running.
  const { default: t } = await import('tap');
  t.setTimeout(process.env.STEPS ? 0 : 30 * 60_000);
  t.on('end', () => setTimeout(() => process.exit(), 3000).unref());

  // tap ends a file that has a teardown as soon as no test is running, and then passes it without its later tests.
  let isWhole = false;
  import(pathToFileURL(process.argv[1])).then(
    () => (isWhole = true),
    () => {},
  );
  t.parser.once('plan', () => {
    if (isWhole || !t.passing()) return;
    console.error('not ok - the file ended early: between two tests, it may await nothing else');
    process.on('exit', () => (process.exitCode = 1));
  });
}

/** A new folder, with some files in it. */
export function folder(files = {}) {
  const path = mkdtempSync(join(scratch, 'd'));
  for (const [name, content] of Object.entries(files)) {
    mkdirSync(dirname(join(path, name)), { recursive: true });
    writeFileSync(join(path, name), content, { mode: String(content).startsWith('#!') ? 0o755 : 0o644 });
  }
  return path;
}

export const file = (content, name = 'file') => join(folder({ [name]: content }), name);

/** Starts a program. `netns` runs it in another network namespace. */
export function start(command, { set, env, netns, input, ...options } = {}) {
  const [program, ...args] = netns ? ['nsenter', `--net=/run/netns/${netns}`, ...command] : command;
  const rigEnv = process.env.RIG_ISOLATED ? envOf(set) : { NODE_OPTIONS: '' };
  const child = spawn(program, args, { ...options, env: { ...process.env, ...rigEnv, ...env } });
  const handle = { child, stdout: '', stderr: '', output: '' };
  for (const name of ['stdout', 'stderr']) {
    child[name].setEncoding('utf8').on('data', (text) => {
      handle[name] += text;
      handle.output += text;
    });
  }
  child.stdin.on('error', () => {});
  // With null, the caller writes the input.
  if (input !== null) child.stdin.end(input);
  children.add(child);
  handle.closed = once(child, 'close');
  handle.exited = once(child, 'exit').then(([code]) => (children.delete(child), code));
  for (const promise of [handle.closed, handle.exited]) promise.catch(() => {});
  handle.stop = (signal = 'SIGTERM') => (child.kill(signal), handle.exited);
  return handle;
}

/** Where in the kernel each thread of a process sleeps. Only Linux tells. */
function threadsOf(pid) {
  const tasks = `/proc/${pid}/task`;
  return existsSync(tasks)
    ? readdirSync(tasks).map((id) => readFileSync(`${tasks}/${id}/wchan`, 'utf8'))
    : [];
}

/** Runs a program to its end, whatever its exit code. If it takes over `seconds`, the error says how far it came. */
export async function attempt(command, { seconds, ...options } = {}) {
  const handle = start(command, options);
  if (seconds && (await withinWallClock(seconds * 1000, handle.closed)) === LATE) {
    const threads = threadsOf(handle.child.pid).join(', ');
    handle.child.kill('SIGKILL');
    throw new Error(
      `${command.join(' ')} hung, with threads in ${threads}, after printing: ${handle.output}`,
    );
  }
  const [code] = await handle.closed;
  return { code, stdout: handle.stdout, stderr: handle.stderr, output: handle.output };
}

/** Runs a program that must succeed. */
export async function run(command, options) {
  const { code, stdout, output } = await attempt(command, options);
  if (code !== 0) throw new Error(`${command.join(' ')} exited with ${code}: ${output}`);
  return stdout.trim();
}

/** Without `pause`, it rests twice as long as each look took, so that looking does not starve what it waits for. */
export async function waitFor(what, condition, seconds = 60, pause) {
  let failure, lookedAt;
  const rest = () => sleep(pause ?? Math.min(Math.max(25, 2 * (Date.now() - lookedAt)), 1000));
  for (const deadline = Date.now() + seconds * 1000; Date.now() < deadline; await rest()) {
    lookedAt = Date.now();
    try {
      const value = await condition();
      if (value) return value;
    } catch (error) {
      failure = error;
    }
  }
  throw new Error(`gave up waiting for ${typeof what === 'function' ? what() : what}`, { cause: failure });
}

export async function accepts(...address) {
  const socket = connect(...address);
  await once(socket, 'connect').finally(() => socket.destroy());
  return true;
}

/** Listens on loopback, and closes with the test. Returns the port. */
export async function listen(t, server, port = 0, host = '127.0.0.1') {
  const sockets = new Set();
  server.on('connection', (socket) =>
    sockets.add(socket.on('error', () => {}).on('close', () => sockets.delete(socket))),
  );
  await once(server.listen(port, host), 'listening');
  server.shut = () => {
    server.close();
    for (const socket of sockets) socket.destroy();
  };
  t.teardown(server.shut);
  return server.address().port;
}

async function bind(port) {
  const server = createServer().listen(port, '127.0.0.1').unref();
  return once(server, 'listening').then(
    () => server,
    () => undefined,
  );
}

/** Below the ports that any system hands out by itself. */
const PORTS = { first: 10_000, inBlock: 200 };
let nextPort;

/** Each process takes a block of ports, by listening on its first, so that files can run side by side. */
async function claimBlock() {
  for (let port = PORTS.first; ; port += PORTS.inBlock) if (await bind(port)) return { port };
}

/** A port that nothing listens on, and that nothing else will take, even while its server restarts. */
export async function freePort() {
  for (const next = await (nextPort ??= claimBlock()); ;) {
    const port = ++next.port;
    if (port % PORTS.inBlock === 0) throw new Error(`this file has used up its ${PORTS.inBlock} ports`);
    const server = await bind(port);
    if (server) return new Promise((resolve) => server.close(() => resolve(port)));
  }
}

/** A new Unix socket's path, or on Windows a named pipe's. */
export const socketPath = () =>
  process.platform === 'win32' ? `//./pipe/${randomUUID()}` : join(folder(), 'api.sock');
export const dockerHostOf = (socket) => `${process.platform === 'win32' ? 'npipe' : 'unix'}://${socket}`;

/** A folder of programs, for the PATH of any system. Each is given as its CommonJS source. */
export function programs(sources) {
  const files = Object.entries(sources).flatMap(([name, source]) =>
    process.platform === 'win32'
      ? [
          [`${name}.cjs`, source],
          [`${name}.cmd`, `@"${process.execPath}" "%~dpn0.cjs" %*`],
        ]
      : [[name, `#!${process.execPath}\n${source}`]],
  );
  return folder(Object.fromEntries(files));
}

/** A promise and the function that resolves it. */
export function gate() {
  let open;
  return Object.assign(new Promise((resolve) => (open = resolve)), { open });
}

import { createHash, randomBytes } from 'node:crypto';
import {
  closeSync,
  copyFileSync,
  lstatSync,
  mkdirSync,
  openSync,
  readdirSync,
  readFileSync,
  renameSync,
  writeSync,
} from 'node:fs';
import { dirname, join } from 'node:path';
import { root } from '../rig/engines.js';
import { testPki } from '../rig/pki.js';
import { MANIFEST } from '../rig/images.js';
import { startNginx } from '../rig/peers.js';
import { folder, run, sleep } from '../rig/processes.js';
import { CLI, startProxy } from '../rig/proxy.js';

/** The proxy with the log level that users get. PROFILE=DIR leaves a CPU profile of it there. */
export async function startMeasured(t, settings, cli = CLI) {
  const { PROFILE } = process.env;
  const command = PROFILE ? cli.toSpliced(1, 0, '--cpu-prof', `--cpu-prof-dir=${PROFILE}`) : cli;
  const proxy = await startProxy(t, { log: { format: 'json' }, ...settings }, { command });
  t.teardown(() => proxy.stop());
  return proxy;
}

export const statusOf = (proxy, field) =>
  (Number(
    new RegExp(`${field}:\\s+(\\d+)`).exec(
      readFileSync(`/proc/${proxy.process.child.pid}/status`, 'utf8'),
    )[1],
  ) *
    1024) /
  1e6;
export const peakMegabytes = (proxy) => statusOf(proxy, 'VmHWM');

/** Copies real files, this project's packages and the engines' programs, until there are `size` bytes. */
export function copyRealFiles(target, size) {
  let total = 0;
  for (const source of ['node_modules', '.engines']) {
    for (const name of readdirSync(join(root, source), { recursive: true }).sort()) {
      const stats = lstatSync(join(root, source, name));
      if (!stats.isFile() || total + stats.size > size || (source === 'node_modules' && total > size / 4))
        continue;
      mkdirSync(dirname(join(target, source, name)), { recursive: true });
      copyFileSync(join(root, source, name), join(target, source, name));
      total += stats.size;
    }
  }
}

/** Writes noise, and returns its digest. */
export function writeNoise(path, size) {
  const hash = createHash('sha256');
  const file = openSync(path, 'w');
  for (let left = size; left > 0; left -= 4e6) {
    const chunk = randomBytes(Math.min(left, 4e6));
    hash.update(chunk);
    writeSync(file, chunk);
  }
  closeSync(file);
  return `sha256:${hash.digest('hex')}`;
}

/** nginx, serving files as the blobs of the repository `app`, over TLS and on a plain port. */
export async function startBlobServer(t, plainPort) {
  const { ca, server } = await testPki();
  const files = folder({ 'v2/app/blobs/.keep': '' });
  const temporary = ['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi']
    .map((name) => `${name}_temp_path ${name};`)
    .join(' ');
  const nginx = await startNginx(
    t,
    (port) => `events {} http { access_log off; sendfile on; ${temporary}
    server { listen 127.0.0.1:${port} ssl; ${plainPort ? `listen 127.0.0.1:${plainPort};` : ''} ssl_protocols TLSv1.3; ssl_certificate ${server.certFile}; ssl_certificate_key ${server.keyFile}; root ${files}; location = /v2/ { return 200; } } }`,
  );
  const url = `https://127.0.0.1:${nginx.port}`;
  return {
    url,
    caFile: ca.certFile,
    settings: { upstream: url, caFile: ca.certFile },
    add(size) {
      const digest = writeNoise(join(files, 'new'), size);
      renameSync(join(files, 'new'), join(files, 'v2/app/blobs', digest));
      return `/v2/app/blobs/${digest}`;
    },
  };
}

/** nginx as a caching proxy, with TLS on both sides and buffers for large files. */
export async function startCachingNginx(t, upstream) {
  const { server } = await testPki();
  const temporary = ['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi']
    .map((name) => `${name}_temp_path ${name};`)
    .join(' ');
  const { port } = await startNginx(
    t,
    (
      port,
    ) => `events {} http { access_log off; sendfile on; ${temporary} proxy_cache_path cache keys_zone=blobs:1m use_temp_path=off;
    server { listen 127.0.0.1:${port} ssl; ssl_protocols TLSv1.3; ssl_certificate ${server.certFile}; ssl_certificate_key ${server.keyFile};
    location / { proxy_pass ${upstream}; proxy_http_version 1.1; proxy_ssl_protocols TLSv1.3; proxy_cache blobs; proxy_cache_valid 200 1d; proxy_buffers 16 256k; proxy_buffer_size 256k; } } }`,
  );
  return `https://127.0.0.1:${port}`;
}

/** Downloads with curl, and checks the size. */
export async function download(size, ...args) {
  const measured = await run([
    'curl',
    '-sSf',
    '-o',
    '/dev/null',
    '--noproxy',
    '',
    '-w',
    '%{size_download} %{time_total} %{time_starttransfer}',
    ...args,
  ]);
  const [bytes, seconds, firstByte] = measured.split(' ').map(Number);
  if (bytes !== size) throw new Error(`got ${bytes} bytes of ${size}`);
  return { rate: size / seconds / 1e6, firstByte: firstByte * 1000 };
}

export const through = (proxy) => ['-x', proxy.url, '--cacert', proxy.caFile];

/** Of one core, over a minute. A tick is a hundredth of a second. */
export async function idleShare({ process: { child } }) {
  const ticks = () =>
    readFileSync(`/proc/${child.pid}/stat`, 'utf8')
      .split(' ')
      .slice(13, 15)
      .reduce((sum, count) => sum + Number(count), 0);
  const before = ticks();
  await sleep(60_000);
  return (ticks() - before) / 60;
}

/** Requests a second for a manifest, over 64 connections. */
export async function requestRate(url, seconds) {
  const output = await run(['wrk', '-t1', '-c64', `-d${seconds}s`, '-H', `Accept: ${MANIFEST}`, url]);
  if (output.includes('Non-2xx')) throw new Error(output);
  return Number(/Requests\/sec:\s+([\d.]+)/.exec(output)[1]);
}

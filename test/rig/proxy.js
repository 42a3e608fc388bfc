import { existsSync, readdirSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { parse } from 'yaml';
import { parseImageName } from '../../dist/oci/reference.js';
import { remoteOperations } from '../../dist/control/socket.js';
import { findHolder } from '../../dist/control/folder-lock.js';
import { root } from './engines.js';
import { ask, open } from './http.js';
import { digestOf } from './images.js';
import { attempt, folder, start, waitFor } from './processes.js';
import { unexpectedWarnings } from './warnings.js';

export const CLI = [process.execPath, join(root, 'dist/cli.js')];

/** An environment that leads to nothing of the user's own. */
export function cleanEnv(home = folder()) {
  const unset = Object.keys(process.env).filter((name) =>
    /proxy$|^(XDG|AUTOREGISTRY|DOCKER|SSH)_/i.test(name),
  );
  const homes = {
    HOME: home,
    USERPROFILE: home,
    APPDATA: home,
    LOCALAPPDATA: home,
    DOCKER_CONFIG: join(home, '.docker'),
  };
  return {
    ...Object.fromEntries(unset.map((name) => [name, undefined])),
    ...homes,
    DOCKER_HOST: `unix://${home}/none.sock`,
  };
}

export const filesUnder = (path) =>
  readdirSync(path, { recursive: true })
    .map((name) => join(path, name))
    .filter((name) => statSync(name, { throwIfNoEntry: false })?.isFile());

export function urlOf(image, kind = 'manifests') {
  const { repository, reference } = parseImageName(image);
  const host = repository.registry === 'docker.io' ? 'registry-1.docker.io' : repository.registry;
  return `https://${host}/v2/${repository.path}/${kind}/${reference}`;
}

/** Runs `autoregistry serve`. Without `docker` in the settings it has no daemon. */
export async function startProxy(t, settings = {}, { env, command = CLI, home = folder() } = {}) {
  const dataDir = settings.dataDir ?? join(home, 'data');
  const certsDir = settings.certsDir ?? join(home, 'certs');
  const options = { cwd: home, env: { ...cleanEnv(home), ...env } };
  let handle, listen;
  const [earlierLines, awaited] = [[], []];

  const settingsFile = join(home, 'autoregistry.yaml');
  function save(changes) {
    settings = { ...settings, ...changes };
    listen ??= process.env.RIG_ISOLATED ? ':0' : '127.0.0.1:0';
    const all = {
      listen,
      dataDir,
      certsDir,
      // `autoregistry connect` writes this.
      connect: existsSync(settingsFile) ? parse(readFileSync(settingsFile, 'utf8'))?.connect : undefined,
      docker: { host: 'none' },
      log: { format: 'json', level: 'debug' },
      ...settings,
    };
    writeFileSync(settingsFile, JSON.stringify(all, undefined, 2));
  }

  const proxy = {
    home,
    settingsFile,
    /** What commands ask of it, without starting a process for each. */
    operations: async () => remoteOperations(await findHolder(dataDir)),
    /** Edits the settings of the running proxy. */
    async configure(changes) {
      save(changes);
      await (await proxy.operations()).reloadSettings();
    },
    notices: async () => (await proxy.direct('/api/status')).json.notices.map(({ text }) => text).join('\n'),
    dataDir,
    certsDir,
    caFile: join(certsDir, 'ca.crt'),
    /** Starts again on the same port, with some settings changed. */
    async start(changes = {}) {
      if (proxy.port) listen = listen.replace(/\d+$/, proxy.port);
      save(changes);
      if (handle) earlierLines.push(...proxy.lines());
      handle = proxy.process = start([...command, 'serve'], options);
      const listening = await waitFor(
        () => `the proxy: ${handle.output}`,
        () => proxy.events('listening')[0] ?? handle.child.exitCode !== null,
      );
      if (listening === true)
        throw new Error(`the proxy did not start: ${(await handle.closed, handle.output)}`);
      proxy.port = listening.port;
      proxy.url = `http://127.0.0.1:${proxy.port}`;
      proxy.ca = readFileSync(proxy.caFile, 'utf8');
    },
    stop: (signal) => handle.stop(signal),
    async restart(changes) {
      await proxy.stop();
      await proxy.start(changes);
    },
    lines: () =>
      handle.stdout
        .split('\n')
        .slice(0, -1)
        .map((line) => JSON.parse(line)),
    events: (name) => proxy.lines().filter(({ event }) => event === name),
    /** Waits for a log line. If it is a warning, it is then an expected one. */
    logged(pattern) {
      awaited.push(pattern);
      return waitFor(
        () => `${pattern} in ${handle.output}`,
        () => proxy.lines().find(({ msg }) => pattern.test(msg)),
        30,
      );
    },
    ask: (url, more) => ask(url, { via: proxy.port, ca: proxy.ca, ...more }),
    open: (url, more) => open(url, { via: proxy.port, ca: proxy.ca, ...more }),
    direct: (path, more) => ask(`${proxy.url}${path}`, more),
    manifest: (image, more) => proxy.ask(urlOf(image), more),
    blob: (repository, digest, more) => proxy.ask(urlOf(`${repository}@${digest}`, 'blobs'), more),
    /** Fetches a manifest and all that it names, as a client would. Throws unless every byte is right. */
    async pull(image, more) {
      const repository = parseImageName(image).repository.name;
      const answer = await proxy.manifest(image, more);
      if (answer.status !== 200) throw new Error(`${image}: ${answer.status} ${answer.text}`);
      const { manifests, config, layers = [] } = answer.json;
      if (manifests)
        return { ...answer, config: (await proxy.pull(`${repository}@${manifests[0].digest}`, more)).config };
      const blobs = await Promise.all(
        [config, ...layers].map(({ digest }) => proxy.blob(repository, digest, more)),
      );
      for (const [index, { digest }] of [config, ...layers].entries()) {
        if (digestOf(blobs[index].body) !== digest)
          throw new Error(`${digest}: ${blobs[index].status} ${blobs[index].text.slice(0, 200)}`);
      }
      return { ...answer, config: blobs[0].json, sources: blobs.map(({ source }) => source) };
    },
    cli: (...words) => attempt([...command, ...words], options),
    /** As `cli`, with this text as its input. */
    cliGiven: (input, ...words) => attempt([...command, ...words], { ...options, input }),
    cliJson: async (...words) => JSON.parse((await proxy.cli(...words, '--json')).stdout),
    blobPath: (digest) => join(dataDir, 'blobs/sha256', digest.slice(7, 9), digest.slice(7)),
    storedBytes: () =>
      filesUnder(dataDir)
        .filter((path) => path.startsWith(join(dataDir, 'blobs')))
        .reduce((sum, path) => sum + (statSync(path, { throwIfNoEntry: false })?.size ?? 0), 0),
    temporaryFiles: () => filesUnder(dataDir).filter((path) => path.startsWith(join(dataDir, 'tmp'))),
  };
  await proxy.start();
  t.teardown(async () => {
    await proxy.stop('SIGKILL');
    if (process.env.RIG_VERBOSE) console.error(handle.output);
    if (/internal error/.test(handle.output) || handle.stderr)
      throw new Error(`the proxy had a fault: ${handle.stderr || handle.stdout}`);
    const lines = [...earlierLines, ...proxy.lines()].filter(
      ({ msg }) => !awaited.some((pattern) => pattern.test(msg)),
    );
    const warnings = unexpectedWarnings(lines);
    if (warnings.length === 0) return;
    // tap does not show an error from a file's own teardown.
    console.error(warnings.join('\n'));
    throw new Error(`the proxy warned unexpectedly:\n${warnings.join('\n')}`);
  });
  return proxy;
}

import { existsSync, readdirSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { inspect } from 'node:util';
import { parse } from 'yaml';
import { parseImageName } from '../../dist/base/oci/reference.js';
import { remoteOperations } from '../../dist/app/control/socket.js';
import { findHolder } from '../../dist/app/control/folder-lock.js';
import { root } from './engines.js';
import { cleanEnv, HOME } from './environment.js';
import { ask, open } from './http.js';
import { digestOf } from './images.js';
import { launchHere, launchProcess } from './launch.js';
import { attempt, folder, freePort, waitFor } from './processes.js';
import { checkNames, testTimeouts } from './timeouts.js';
import { hasFields, lineMatcher, unexpectedWarnings } from './warnings.js';

export const CLI = [process.execPath, join(root, 'dist/cli.js')];
/** In seconds. It is more than `rollout --wait` may take. */
const LONGEST_COMMAND = 360;

export const filesUnder = (path) =>
  readdirSync(path, { recursive: true })
    .map((name) => join(path, name))
    .filter((name) => statSync(name, { throwIfNoEntry: false })?.isFile());

/** The lines of one run's log. Each is parsed once, and so stays the same object. */
function linesOf(run) {
  const [{ lines = [], parsed = 0 }, log] = [run, run.log()];
  const added = log
    .slice(parsed)
    .split('\n')
    .slice(0, -1)
    .map((line) => JSON.parse(line));
  return Object.assign(run, { lines: added.length > 0 ? lines.concat(added) : lines, parsed: log.length })
    .lines;
}

export function urlOf(image, kind = 'manifests') {
  const { repository, reference } = parseImageName(image);
  const host = repository.registry === 'docker.io' ? 'registry-1.docker.io' : repository.registry;
  return `https://${host}/v2/${repository.path}/${kind}/${reference}`;
}

/**
 * Runs the whole proxy, in this process. Without `docker` in the settings it has no daemon. It gets a process of its own
 * with `ownProcess`, for signals, and with `env`, `home` or `netns`. `command` runs a release as it is, with its own timeouts.
 */
export async function startProxy(t, settings = {}, { timeouts: given = {}, mayWarn, ...place } = {}) {
  const { env, netns, command, home = folder() } = place;
  const ownProcess = Boolean(place.ownProcess ?? env ?? netns ?? command ?? place.home);
  const timeouts = { ...testTimeouts, ...checkNames(given) };
  const dataDir = settings.dataDir ?? join(home, 'data');
  const certsDir = settings.certsDir ?? join(home, 'certs');
  const options = { cwd: home, netns, env: { ...cleanEnv(ownProcess ? home : HOME), ...env } };
  const listen = `${process.env.RIG_ISOLATED ? '' : '127.0.0.1'}:${await freePort()}`;
  /** Each run of the proxy, the latest last. */
  const runs = [];
  /** The lines that `logged` has given. */
  const awaited = [];

  const settingsFile = join(home, 'autoregistry.yaml');
  function save(changes) {
    settings = { ...settings, ...changes };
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
    /** Waits for a workload's state with these fields, each a value or a regular expression, and gives it. */
    workload(name, fields = {}, seconds = 60) {
      let seen;
      const fits = hasFields({ name, ...fields });
      const find = async () => (seen = await (await proxy.operations()).clusters())[0]?.workloads.find(fits);
      return waitFor(
        () => `${name} to have ${inspect(fields)} in ${JSON.stringify(seen)}`,
        find,
        seconds,
        200,
      );
    },
    notices: async () => (await proxy.direct('/api/status')).json.notices.map(({ text }) => text).join('\n'),
    dataDir,
    certsDir,
    caFile: join(certsDir, 'ca.crt'),
    /** Starts again on the same port, with some settings changed. */
    async start(changes = {}, newTimeouts = {}) {
      save(changes);
      Object.assign(timeouts, checkNames(newTimeouts));
      const run = await (ownProcess
        ? launchProcess(command, timeouts, options)
        : launchHere(settingsFile, timeouts));
      runs.push(run);
      [proxy.port, proxy.process] = [run.port, run.process];
      proxy.url = `http://127.0.0.1:${proxy.port}`;
      proxy.ca = readFileSync(proxy.caFile, 'utf8');
    },
    stop: (signal) => runs.at(-1).stop(signal),
    async restart(...changes) {
      await proxy.stop();
      await proxy.start(...changes);
    },
    /** Runs `work` with some timeouts changed. They are short only while its fault lasts, so nothing else runs into them. */
    async withTimeouts(changes, work) {
      if (ownProcess) throw new Error('a proxy with its own process gets its timeouts when it starts');
      const before = { ...timeouts };
      Object.assign(timeouts, checkNames(changes));
      return work().finally(() => Object.assign(timeouts, before));
    },

    /** The log since the last start. */
    log: () => runs.at(-1).log(),
    lines: () => linesOf(runs.at(-1)),
    /** The lines that match a pattern, as `lineMatcher` takes it. */
    events: (pattern) => proxy.lines().filter(lineMatcher(pattern)),
    /** Waits for a line that matches, and that no earlier call has given. If it is a warning, it is an expected one. */
    async logged(pattern) {
      const matches = lineMatcher(pattern);
      const line = await waitFor(
        () => `${inspect(pattern)} in ${proxy.log()}`,
        () => proxy.lines().find((line) => matches(line) && !awaited.includes(line)),
      );
      awaited.push(line);
      return line;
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
    cli: (...words) => proxy.cliGiven(undefined, ...words),
    /** As `cli`, with this text as its input. */
    cliGiven: (input, ...words) =>
      attempt([...(command ?? CLI), ...words], { ...options, input, seconds: LONGEST_COMMAND }),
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
    for (const run of runs) await run.end();
    if (process.env.RIG_VERBOSE) console.error(runs.map((run) => run.log()).join(''));
    const warnings = unexpectedWarnings(runs.flatMap(linesOf))
      .filter(({ msg }) => !awaited.some((line) => line.msg === msg))
      .map((line) => JSON.stringify(line));
    if (warnings.length === 0 || mayWarn) return;
    // An error thrown here would skip the other teardowns, and leave their servers running.
    console.error(`not ok - the proxy warned unexpectedly\n  ${warnings.join('\n  ')}`);
    process.exitCode = 1;
  });
  return proxy;
}

import { existsSync } from 'node:fs';
import { homedir } from 'node:os';
import { dirname, join } from 'node:path';
import { isDeepStrictEqual } from 'node:util';
import type { ProxyDescription } from '../../app/control/description.js';
import { messageOf } from '../../base/errors.js';
import { isPortTaken } from '../../base/os/ports.js';
import { SERVICE_VARIABLES } from '../../base/settings/overrides.js';
import type { Settings } from '../../base/settings/settings.js';
import { haveSameCa, shareCa } from '../../base/tls/shared-ca.js';
import { VERSION } from '../../base/version.js';
import { defineService, flagOf, flagsOf, nodeOf, serviceFolder, slotsFor, upCommand } from './definition.js';
import { type Installation, obstacleTo } from './installed.js';
import { warnOfProtectedPaths } from './macos-folders.js';
import { bestManager } from './managers/all.js';
import type { Manager, Program } from './managers/manager.js';
import { copyPackage, isWhole, nameOfCopy, removeCopy, removeUnusedCopies } from './package-copy.js';
import {
  type Before,
  freeDataFolder,
  install,
  observe,
  startService,
  stopService,
  uninstall,
} from './steps.js';
import { Transaction } from './transaction.js';
import { haveSameEffect, programsFor } from './variables.js';

export interface UpResult {
  /** `running`: it was up as wanted. `newer`: a later version runs, and is left alone. */
  change: 'started' | 'replaced' | 'running' | 'newer';
  manager?: Manager;
  proxy: ProxyDescription;
  /** What the user should know of, though the proxy is up. */
  warnings: string[];
}

const isNewer = (version = '0'): boolean => version.localeCompare(VERSION, 'en', { numeric: true }) > 0;

/** The folder of the CA that clusters trust now, if the settings would lead to another without naming it. */
function caToKeep(settings: Settings, { services: [service], running }: Before): string | undefined {
  const usual = join(settings.dataDir, 'certs');
  const inUse = running ? dirname(running.about.caPath) : service && flagOf(service, 'certs-dir');
  return inUse && settings.certsDir === usual && !haveSameCa(inUse, usual) && existsSync(inUse)
    ? inUse
    : undefined;
}

function runsAsWanted(old: Installation, wanted: Program, { running }: Before, settings: Settings): boolean {
  if (!running || !old.enabled || !old.active) return false;
  const { serviceId, node, daemonAddress } = running.about;
  return (
    serviceId === old.env[SERVICE_VARIABLES.id] &&
    isDeepStrictEqual(node, { path: process.execPath, version: process.version }) &&
    isDeepStrictEqual(withoutNode(old), withoutNode(wanted)) &&
    haveSameEffect(
      old.env,
      wanted.env,
      Boolean(daemonAddress?.url.startsWith('ssh:')),
      programsFor(settings),
    ) &&
    existsSync(nodeOf(old) ?? '') &&
    !running.about.needsRestart
  );
}

/** Two shells may reach the same Node by different links. */
const withoutNode = (program: Program): string[] =>
  program.command.filter((word) => word !== nodeOf(program));

/** Fails early, so that a proxy that works is not stopped for one that can't. */
async function checkPorts({ listen }: Settings, { services, running }: Before): Promise<void> {
  // A service that does not answer may hold its ports all the same.
  if (!running && services.some(({ active }) => active)) return;
  for (const address of listen) {
    if (running?.about.listen.some(({ port }) => port === address.port) || !(await isPortTaken(address)))
      continue;
    throw new Error(
      `the proxy did not start: cannot listen on ${address.host ?? ''}:${address.port}: the port is in use; stop what uses it, or choose another with --listen`,
    );
  }
}

function warnOfLostFlags([old]: Installation[], wanted: Program): string[] {
  const nameOf = (flag: string): string => flag.split('=')[0]!;
  // Another value for a flag is what the user typed. But the data folder may have changed only with the shell.
  const isKept = (flag: string): boolean =>
    flagsOf(wanted).some(
      (other) => other === flag || (nameOf(other) === nameOf(flag) && nameOf(flag) !== '--data-dir'),
    );
  const lost = (old ? flagsOf(old) : []).filter((flag) => !isKept(flag));
  return old && lost.length > 0
    ? [`the old service had ${lost.join(' ')}, and this one has not; to go back: ${upCommand(old)}`]
    : [];
}

async function replace(transaction: Transaction, settings: Settings, before: Before): Promise<UpResult> {
  const { services, running } = before;
  if (running && isNewer(running.about.version))
    return { change: 'newer', proxy: running.about, warnings: [] };
  const manager = await bestManager();
  const old = services.find((service) => service.manager === manager);
  const slot = old?.slot ?? slotsFor(settings)[0];
  const copy = join(slot.folder, nameOfCopy());
  const wanted = defineService(settings, manager.name, copy, caToKeep(settings, before));
  if (running && old && isWhole(copy) && runsAsWanted(old, wanted, before, settings))
    return { change: 'running', manager, proxy: running.about, warnings: [] };

  await checkPorts(settings, before);
  // The service's copy of the package could not find a CA that `npm start` has made in the clone.
  await shareCa(settings.certsDir, settings.dataDir);
  if (!isWhole(copy))
    await transaction.step(() => copyPackage(copy), { what: `remove ${copy}`, run: () => removeCopy(copy) });
  await install(transaction, { manager, slot, old }, { text: manager.render(slot, wanted), enabled: true });
  const kept: Installation[] = [];
  for (const service of services) {
    await stopService(transaction, service, before);
    // A service whose manager is not running now is all that the user has at the next login.
    if (!(await service.manager.isAvailable())) kept.push(service);
    else if (service !== old) await uninstall(transaction, service);
  }
  await freeDataFolder(transaction, settings);
  const consent = manager.name === 'launchd' ? warnOfProtectedPaths(wanted, homedir()) : undefined;
  const proxy = await startService(transaction, manager, slot).catch((cause: unknown) => {
    throw consent ? new Error(`${messageOf(cause)}; ${consent}`, { cause }) : cause;
  });

  const warnings = [
    ...warnOfLostFlags(services, wanted),
    ...kept.map(({ manager: { name } }) => `your ${name} is not running, so its service stays as it was`),
    ...(consent ? [consent] : []),
  ];
  await removeUnusedCopies(
    slot.folder,
    [wanted, ...kept].map(({ command }) => command),
  ).catch((error: unknown) => warnings.push(`could not remove the old service's files: ${messageOf(error)}`));
  return { change: running ? 'replaced' : 'started', manager, proxy, warnings };
}

/** `autoregistry up`: makes the service what these settings say. */
export function bringUp(settings: Settings): Promise<UpResult> {
  return Transaction.run(serviceFolder(settings), async (transaction) =>
    replace(transaction, settings, await observe(settings)),
  );
}

/** Starts the installed service as it is, since only `up` and `down` may change it. If there is none, it installs one. */
export function startAsInstalled(settings: Settings): Promise<UpResult> {
  return Transaction.run(serviceFolder(settings), async (transaction) => {
    const before = await observe(settings);
    const [service] = before.services;
    if (before.running?.about.version)
      return { change: 'running', proxy: before.running.about, warnings: [] };
    if (!service) return replace(transaction, settings, before);
    const { manager, slot } = service;
    const obstacle =
      service.dataDir === settings.dataDir
        ? obstacleTo(service)
        : { cause: `it has the data folder ${service.dataDir}`, fix: 'this command with that --data-dir' };
    if (obstacle)
      throw new Error(`the service can't be started, since ${obstacle.cause}; run: ${obstacle.fix}`);
    await stopService(transaction, service, before);
    await freeDataFolder(transaction, settings);
    const proxy = await startService(transaction, manager, slot).catch((cause: unknown) => {
      throw new Error(`${messageOf(cause)}; to install the service anew: ${upCommand(service)}`, { cause });
    });
    return { change: 'started', manager, proxy, warnings: [] };
  });
}

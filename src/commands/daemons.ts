import type { ProxyDescription } from '../control/description.js';
import { daemonFor } from '../daemon/daemon.js';
import { Engine } from '../daemon/engine-api.js';
import { defaultTimeouts } from '../timeouts.js';

// A command may see two daemons: a service has its own variables, and stays with the daemon that has its clusters.

/** The daemon that the settings name, or else the one that `docker` uses in this shell. */
export const shellsDaemon = ({ dockerHost }: ProxyDescription): Promise<Engine> =>
  daemonFor(dockerHost, defaultTimeouts).engine();

/** The daemon that the proxy uses, over a connection of this command's own. */
export const proxysDaemon = (proxy: ProxyDescription): Promise<Engine> =>
  proxy.daemonAddress ? Engine.connect(proxy.daemonAddress, defaultTimeouts) : shellsDaemon(proxy);

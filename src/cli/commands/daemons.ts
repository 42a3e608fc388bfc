import type { ProxyDescription } from '../../app/control/description.js';
import { defaultTimeouts } from '../../base/timeouts.js';
import { daemonFor } from '../../docker/daemon/daemon.js';
import { Engine } from '../../docker/daemon/engine-api.js';

// A command may see two daemons: a service has its own variables, and stays with the daemon that has its clusters.

/** The daemon that the settings name, or else the one that `docker` uses in this shell. */
export const shellsDaemon = ({ dockerHost }: ProxyDescription): Promise<Engine> =>
  daemonFor(dockerHost, defaultTimeouts).engine();

/** The daemon that the proxy uses, over a connection of this command's own. */
export const proxysDaemon = (proxy: ProxyDescription): Promise<Engine> =>
  proxy.daemonAddress ? Engine.connect(proxy.daemonAddress, defaultTimeouts) : shellsDaemon(proxy);

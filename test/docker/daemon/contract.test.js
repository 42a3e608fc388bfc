import t from 'tap';
import { startDaemonStandIn } from '../../rig/stand-ins/daemon.js';
import { daemonContract } from './contract.js';

await daemonContract(t, await startDaemonStandIn(t));

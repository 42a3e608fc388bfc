import t from 'tap';
import { startDaemonStandIn } from '../rig/stand-ins/daemon.js';
import { startRegistryStandIn } from '../rig/stand-ins/registry.js';
import { modelOfPulls } from './model.js';

const registry = await startRegistryStandIn(t);
await modelOfPulls(t, registry, (urls) => startDaemonStandIn(t, { urls }), 200);

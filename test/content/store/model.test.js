import t from 'tap';
import { startRegistryStandIn } from '../../rig/stand-ins/registry.js';
import { modelOfPushes } from './model.js';

await modelOfPushes(t, await startRegistryStandIn(t));

import '../../rig/isolate.js';
import t from 'tap';
import { startRegistry } from '../../rig/registry.js';
import { registryContract } from './registry-contract.js';

await registryContract(t, startRegistry);

import t from 'tap';
import { startRegistryStandIn } from '../../rig/stand-ins/registry.js';
import { registryContract } from './registry-contract.js';

await registryContract(t, startRegistryStandIn);

import t from 'tap';
import { startRegistryStandIn } from '../../rig/stand-ins/registry.js';
import { storeContract } from './contract.js';

await storeContract(t, ['disk', 'registry'], await startRegistryStandIn(t, { auth: 'bearer' }));

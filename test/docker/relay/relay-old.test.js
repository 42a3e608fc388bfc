import '../../rig/isolate.js';
import t from 'tap';
import { testRelay } from './relay.js';

await testRelay(t, 'old');

import '../../rig/isolate.js';
import t from 'tap';
import { clientMatrix } from './clients.js';

await clientMatrix(t, 'old');

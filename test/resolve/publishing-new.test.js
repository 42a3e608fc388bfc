import '../rig/isolate.js';
import t from 'tap';
import { publishing } from './publishing.js';

await publishing(t, 'new');

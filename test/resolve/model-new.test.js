import '../rig/isolate.js';
import t from 'tap';
import { modelOfPulls } from './model.js';

await modelOfPulls(t, 'new');

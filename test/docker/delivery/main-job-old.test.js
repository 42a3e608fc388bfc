import '../../rig/isolate.js';
import t from 'tap';
import { mainJob } from './main-job.js';

await mainJob(t, 'old');

import '../rig/isolate.js';
import t from 'tap';
import { answers } from './answers.js';

await answers(t, 'old');

import t from 'tap';
import { modelOfGateway } from './model.js';

await modelOfGateway(t, { inRegistry: true });

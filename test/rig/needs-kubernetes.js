// Import this after isolate.js. It skips the importing file where there is no Kubernetes.
import { kubernetesObstacle } from './engines.js';
import { skipFileIf } from './skip.js';

skipFileIf(kubernetesObstacle());

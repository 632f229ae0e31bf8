// The widest vector instructions of the CPU are picked at run time. Compare with TOKENLOOM_KERNEL=scalar.
import { DenseTensor } from 'tokenloom/nn';
import { openModel } from './open-model.mjs';

const model = await openModel();
console.log(`kernels: ${model.info.kernel}, threads: ${model.info.threads}`);
await model.dispose();

const scores = DenseTensor.ones([1024, 1024]);
const start = performance.now();
const probabilities = scores.softmax(1);
console.log(`softmax in ${(performance.now() - start).toFixed(1)} ms; a row sums to ${probabilities.sum(1).data[0]}`);

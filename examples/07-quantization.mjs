// Quantizes one matrix, and then a whole model while it loads.
import { DenseTensor, QuantizedTensor } from 'tokenloom/nn';
import { openModel } from './open-model.mjs';

const weight = DenseTensor.randn([1024, 1024], { std: 0.02, seed: 0 });
const x = DenseTensor.randn([4, 1024], { seed: 1 });
const exact = x.matmul(weight);
const size = (tensor) => Math.sqrt(tensor.mul(tensor).mean().item());

for (const type of ['int8', 'int4']) {
  const quantized = QuantizedTensor.from(weight, type);
  const error = size(x.matmul(quantized).sub(exact)) / size(exact);
  console.log(
    `${quantized}: ${quantized.compressionRatio.toFixed(1)}x smaller, products off by ${(100 * error).toFixed(1)}%`,
  );
}

for (const quantize of [undefined, 'int8', 'int4']) {
  const model = await openModel({ quantize });
  console.log(`model, ${quantize ?? 'as stored'}: ${model.info.weightBytes} bytes`);
  await model.dispose();
}

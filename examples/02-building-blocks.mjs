// One decoder layer, put together from its parts.
import { DenseTensor, FeedForward, MultiHeadAttention, RMSNorm, RoPE } from 'tokenloom/nn';

const [hidden, numHeads, intermediate] = [512, 8, 2048];
let seed = 0;
const random = (...shape) => DenseTensor.randn(shape, { std: 0.02, seed: seed++ });

const [wq, wk, wv, wo] = Array.from({ length: 4 }, () => random(hidden, hidden));
const attention = new MultiHeadAttention({ wq, wk, wv, wo, numHeads, rope: new RoPE(hidden / numHeads, 512, 10_000) });
const norm = new RMSNorm(DenseTensor.ones([hidden]), 1e-6);
const ffn = FeedForward.swiglu(
  random(hidden, intermediate),
  random(hidden, intermediate),
  random(intermediate, hidden),
);

const x = random(2, 10, hidden); // [batch, seq, hidden]
const h = x.add(attention.forward(norm.forward(x))); // Causal by default.
console.log(h.add(ffn.forward(norm.forward(h))));

use super::{RotaryEmbedding, Weight, check_input, check_memory};
use crate::tensor::dense::zeros;
use crate::tensor::{AttentionPattern, Compute, DenseAttention, DenseTensor, Storage};
use crate::transformer::sparse_attention::SparseMask;
use crate::{Result, ensure, error};

/// Which keys each query of a [`MultiHeadAttention`] sees.
#[derive(Clone, Copy, Debug)]
pub enum AttentionMask<'a> {
    /// Those up to its own.
    Causal,
    /// All.
    Full,
    /// Those of a pattern. The others cost nothing.
    Sparse(SparseMask),
    /// Any, at the price of holding all scores. A query that sees no key gets zeros.
    Additive {
        /// Added to the scores; minus infinity hides a key. `[seq, seq]`, `[batch, seq, seq]` or
        /// `[batch, heads, seq, seq]`, where any length may be 1.
        bias: &'a DenseTensor,
        /// Whether later keys are hidden as well.
        causal: bool,
    },
}

/// Self-attention with its four projections, grouped key and value heads, and optional rotary positions.
#[derive(Clone)]
pub struct MultiHeadAttention {
    weights: [Weight; 4],
    heads: usize,
    kv_heads: usize,
    head_dim: usize,
    rope: Option<RotaryEmbedding>,
}

impl MultiHeadAttention {
    /// The weights are those of queries, `[in, heads * head_dim]`, keys and values, `[in, kv_heads * head_dim]`, and
    /// the output, `[heads * head_dim, out]`.
    pub fn new(weights: [Weight; 4], heads: usize, kv_heads: usize, rope: Option<RotaryEmbedding>) -> Result<Self> {
        let [wq, wk, wv, wo] = weights.each_ref().map(Weight::shape);
        let check = |fits: bool, problem: String| {
            ensure!(fits, InvalidArgument, "MultiHeadAttention: {problem}");
            Ok(())
        };
        check(wq[1].is_multiple_of(heads), format!("wq of shape {wq:?} does not split into {heads} heads"))?;
        check(heads.is_multiple_of(kv_heads), format!("{heads} heads cannot share {kv_heads} key and value heads"))?;
        let head_dim = wq[1] / heads;
        let kv = [wq[0], kv_heads * head_dim];
        for (name, shape, expected) in [("wk", wk, kv), ("wv", wv, kv), ("wo", wo, [wq[1], wo[1]])] {
            let heads = format!("{heads} heads and {kv_heads} key and value heads");
            check(shape == expected, format!("{name} is {shape:?}, but wq of {wq:?} with {heads} needs {expected:?}"))?;
        }
        let rope_dim = rope.as_ref().map_or(head_dim, RotaryEmbedding::head_dim);
        check(rope_dim == head_dim, format!("heads are {head_dim} wide, but the RoPE is for {rope_dim}"))?;
        Ok(Self { weights, heads, kv_heads, head_dim, rope })
    }

    /// Maps `[batch, seq, in]` to `[batch, seq, out]`. The batch axis may be left out.
    pub fn forward<S: Storage>(&self, x: &DenseTensor<S>, mask: AttentionMask) -> Result<DenseTensor<S>> {
        let (Self { weights: [wq, wk, wv, wo], heads, kv_heads, head_dim, .. }, shape) = (self, x.shape());
        let (batch, seq) = match *shape {
            [seq, _] => (1, seq),
            [batch, seq, _] => (batch, seq),
            _ => {
                return Err(error!(InvalidArgument, "MultiHeadAttention: shape {shape:?} is not [batch, seq, hidden]"));
            }
        };
        check_input("MultiHeadAttention", shape, &wq.shape())?;
        let compute = Compute::shared()?;
        let (pattern, bias) = match mask {
            AttentionMask::Causal => (AttentionPattern::CAUSAL, None),
            AttentionMask::Full => (AttentionPattern::FULL, None),
            AttentionMask::Sparse(mask) => (mask.pattern_for("MultiHeadAttention", shape, seq)?, None),
            AttentionMask::Additive { bias, causal } => {
                (AttentionPattern { causal, ..AttentionPattern::FULL }, Some(self.by_group(bias, batch, seq)?))
            }
        };
        x.derive("MultiHeadAttention", x.shape_ending_in(wo.shape()[1]), |out| {
            let [mut q, mut k, v] = Weight::project(&compute, x.data(), [wq, wk, wv])?;
            if let Some(rope) = &self.rope {
                rope.rotate(&compute, 0..seq, &mut q, heads * head_dim)?;
                rope.rotate(&compute, 0..seq, &mut k, kv_heads * head_dim)?;
            }
            let (heads, kv_heads, head_dim, scale) = (*heads, *kv_heads, *head_dim, (*head_dim as f32).sqrt().recip());
            let sequence = DenseAttention { heads, kv_heads, head_dim, queries: seq, keys: seq, scale, pattern };
            let attended = if let Some(bias) = &bias {
                attend_with_bias(&compute, sequence, batch, [q, k, v], bias)?
            } else {
                let mut attended = zeros(q.len())?;
                compute.attend_dense(&vec![sequence; batch], &q, &k, &v, &mut attended)?;
                attended
            };
            wo.project_into(&compute, &attended, out);
            Ok(())
        })
    }

    /// `bias` in a shape that broadcasts to `[batch, kv_heads, group, seq, seq]`.
    fn by_group(&self, bias: &DenseTensor, batch: usize, seq: usize) -> Result<DenseTensor> {
        let (shape, scores) = (bias.shape(), [batch, self.heads, seq, seq]);
        let lengths = match *shape {
            [queries, keys] => Some([1, 1, queries, keys]),
            [batch, queries, keys] => Some([batch, 1, queries, keys]),
            _ => shape.try_into().ok(),
        };
        let fits =
            |lengths: &[usize; 4]| lengths.iter().zip(scores).all(|(&length, full)| length == 1 || length == full);
        let [batch, heads, queries, keys] = lengths.filter(fits).ok_or_else(|| {
            error!(InvalidArgument, "MultiHeadAttention: a mask of shape {shape:?} does not fit scores of {scores:?}")
        })?;
        let kv_heads = self.kv_heads.min(heads);
        bias.to_owned_tensor()?.reshape(&[batch, kv_heads, heads / kv_heads, queries, keys])
    }
}

/// Attention from tensor operations, for masks that are no pattern. In and out, rows are `[token, head, head_dim]`.
fn attend_with_bias(
    compute: &Compute,
    sequence: DenseAttention,
    batch: usize,
    [q, k, v]: [Vec<f32>; 3],
    bias: &DenseTensor,
) -> Result<Vec<f32>> {
    let DenseAttention { heads, kv_heads, head_dim, keys: seq, scale, pattern, .. } = sequence;
    // The scores exist twice while the bias is added.
    check_memory("attention under a mask tensor", 2 * (batch * heads * seq * size_of::<f32>()) as u128 * seq as u128)?;
    let by_head = |rows, heads| {
        let by_token = DenseTensor::new(rows, &[batch, seq, heads, head_dim])?;
        by_token.transpose(1, 2)?.reshape(&[batch, kv_heads, heads / kv_heads, seq, head_dim])
    };
    let queries = by_head(q, heads)?.mul(&DenseTensor::full(&[], scale)?)?;
    let mut scores = queries.matmul(&by_head(k, kv_heads)?.transpose(3, 4)?)?.add(bias)?;
    compute.for_each_row([(scores.data_mut(), seq)], |index, [row]| {
        let (visible, later) = row.split_at_mut(pattern.visible(index % seq, seq).end);
        later.fill(0.0);
        if visible.iter().all(|&score| score == f32::NEG_INFINITY) {
            visible.fill(0.0);
        } else {
            compute.kernels().softmax(visible);
        }
    });
    let attended = scores.matmul(&by_head(v, kv_heads)?)?.reshape(&[batch, heads, seq, head_dim])?;
    Ok(attended.transpose(1, 2)?.into_storage())
}

//! A Llama with seeded random weights.

use std::ops::Range;

use rand::{RngCore, SeedableRng};
use rand_chacha::ChaCha8Rng;
use serde::Deserialize;
use serde_json::json;

use super::assemble::WeightSource;
use crate::tensor::{Compute, DType, MatrixShape, PackedMatrix, Quantize, RowTable};
use crate::transformer::layers::Part;
use crate::transformer::models::config::Config;
use crate::transformer::models::families;
use crate::transformer::models::stack::{Blueprint, Stack};
use crate::{Error, ErrorCode, Result};

/// The shape of a Llama. Fields mean what they do in `config.json`, and take the same defaults.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[allow(missing_docs, reason = "the names are those of config.json")]
pub struct LlamaConfig {
    pub vocab_size: usize,
    pub hidden_size: usize,
    pub intermediate_size: usize,
    pub num_hidden_layers: usize,
    pub num_attention_heads: usize,
    pub num_key_value_heads: Option<usize>,
    pub head_dim: Option<usize>,
    pub max_position_embeddings: usize,
    pub rms_norm_eps: Option<f64>,
    pub rope_theta: Option<f64>,
    pub tie_word_embeddings: Option<bool>,
}

impl LlamaConfig {
    pub(super) fn blueprint(&self) -> Result<Blueprint> {
        let mut fields = json!({
            "model_type": "llama",
            "vocab_size": self.vocab_size,
            "hidden_size": self.hidden_size,
            "intermediate_size": self.intermediate_size,
            "num_hidden_layers": self.num_hidden_layers,
            "num_attention_heads": self.num_attention_heads,
            "num_key_value_heads": self.num_key_value_heads,
            "head_dim": self.head_dim,
            "max_position_embeddings": self.max_position_embeddings,
            "rope_theta": self.rope_theta,
            "tie_word_embeddings": self.tie_word_embeddings,
        });
        if let Some(eps) = self.rms_norm_eps {
            fields["rms_norm_eps"] = eps.into();
        }
        let stack =
            Config::from_json(fields).and_then(families::for_config).and_then(|(family, config)| family.stack(&config));
        stack.map(Stack::with_logits).map_err(|cause| Error::new(ErrorCode::InvalidArgument, cause.message))
    }
}

/// Uniform weights of variance `1 / inputs`, which keeps activations and logits near unit size at any width.
pub(super) struct RandomWeights {
    pub seed: u64,
}

/// The random stream of each matrix within its layer. A seed must keep giving the same model, so these never change.
#[rustfmt::skip]
const STREAMS: [(&str, u64); 9] = [
    ("token_embd", 0), ("output", 3), ("attn_q", 5), ("attn_k", 6), ("attn_v", 7), ("attn_output", 10), ("ffn_gate", 13),
    ("ffn_up", 14), ("ffn_down", 15),
];

impl RandomWeights {
    /// Each weight has its own place in its matrix's stream, whichever thread draws it.
    fn draw(&self, part: &Part, rows: Range<usize>, out: &mut [u8]) -> Result<()> {
        let stream = STREAMS.iter().find(|(role, _)| *role == part.role()).map_or(0, |(_, stream)| *stream);
        let step = (3.0 / part.cols as f32).sqrt() / i32::MAX as f32;
        let mut random = ChaCha8Rng::seed_from_u64(self.seed);
        random.set_stream((part.layer.unwrap_or(0) as u64) << 8 | stream);
        random.set_word_pos((rows.start * part.cols) as u128);
        random.fill_bytes(out);
        for word in out.as_chunks_mut().0 {
            *word = (i32::from_le_bytes(*word) as f32 * step).to_le_bytes();
        }
        Ok(())
    }
}

fn shape(part: &Part) -> MatrixShape {
    MatrixShape { dtype: DType::F32, rows: part.rows, cols: part.cols }
}

impl WeightSource for RandomWeights {
    fn dtype(&self, _: usize) -> DType {
        DType::F32
    }

    fn matrix(&self, _: usize, part: &Part, compute: &Compute, quantize: Option<Quantize>) -> Result<PackedMatrix> {
        PackedMatrix::pack(compute, shape(part), quantize, |rows, out| self.draw(part, rows, out))
    }

    fn table(&self, _: usize, part: &Part, compute: &Compute) -> Result<RowTable> {
        RowTable::copied(compute, shape(part), |rows, out| self.draw(part, rows, out))
    }

    fn values(&self, _: usize, part: &Part) -> Result<Vec<f32>> {
        Ok(vec![1.0; part.rows])
    }

    fn bias(&self, _: usize) -> Result<Option<Vec<f32>>> {
        Ok(None)
    }
}

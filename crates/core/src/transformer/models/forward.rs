//! The one forward pass: a ragged batch of sequences, through every block, over the paged cache.

use super::spec::ModelSpec;
use crate::tensor::{ActivationBits, Compute};
use crate::transformer::cache::KvStore;
use crate::transformer::files::weight_file::WeightFile;
use crate::transformer::layers::{BatchEntry, Block, Mechanism, Scratch, Step, Weights};
use crate::{Result, ensure, error};

/// A model. It is immutable: the cache and the scratch are passed in.
pub struct Transformer {
    /// Its maths.
    pub spec: ModelSpec,
    /// Its weights.
    pub weights: Weights,
    /// The precision of the inputs of quantized and BF16 weights.
    pub activation_bits: ActivationBits,
    /// The weight cache that its matrices lie in.
    pub(crate) mapped_from: Option<WeightFile>,
}

impl Transformer {
    /// Runs the batch, leaves its tokens in the cache, and returns [what the head gives](ModelSpec::output_len) for
    /// each entry in turn. Returns `None` if `keep_going`, which is asked between blocks, says no; any recurrent
    /// states of the batch are then lost.
    pub fn forward<'s>(
        &self,
        compute: &Compute,
        batch: &[BatchEntry],
        store: &mut KvStore,
        scratch: &'s mut Scratch,
        keep_going: &dyn Fn() -> bool,
    ) -> Result<Option<&'s mut [f32]>> {
        self.check(batch)?;
        let ModelSpec { embedding, ropes, blocks, norm, head, .. } = &self.spec;
        let norm_before = |index: usize| blocks.get(index).map_or(*norm, |block| block.input_norm);
        // Without a cache, it is the last block in which tokens see each other.
        let attends = |block: &Block| matches!(block.mechanism, Mechanism::Attention(_));
        let last_writer = blocks.iter().rposition(|block| block.writes_to_cache);
        let last_writer = last_writer.or_else(|| blocks.iter().rposition(attends)).unwrap_or(blocks.len() - 1);
        let mut step = Step::new(compute, (&self.weights, self.activation_bits), batch, store, scratch);

        embedding.step(&mut step, ropes, norm_before(0))?;
        for (index, block) in blocks.iter().enumerate() {
            if !keep_going() {
                return Ok(None);
            }
            step.products.next = blocks.get(index + 1).map_or([None; 3], |next| next.mechanism.opening());
            step.writes_last = index == last_writer;
            block.mechanism.step(&mut step)?;
            // From here on, only the rows that the head reads have any effect.
            if step.writes_last {
                step.rows.narrow(batch, []);
                if step.rows.len() == 0 {
                    return Ok(Some(&mut []));
                }
            }
            block.join(&mut step, norm_before(index + 1));
        }
        let output = head.step(step);
        self.mapped_from.iter().try_for_each(WeightFile::ensure_intact)?;
        output.map(Some)
    }

    /// After a pass over `batch`, takes the first `accepted[i]` drafted tokens of entry `i` into its recurrent state.
    /// Only the recurrences run again, on inputs that the pass left in `scratch`.
    pub fn accept(
        &self,
        compute: &Compute,
        batch: &[BatchEntry],
        accepted: &[usize],
        store: &mut KvStore,
        scratch: &mut Scratch,
    ) {
        let mut step = Step::new(compute, (&self.weights, self.activation_bits), batch, store, scratch);
        for recurrence in self.spec.blocks.iter().flat_map(|block| block.mechanism.recurrences()) {
            step.memory.accept(recurrence, accepted);
        }
    }

    fn check(&self, batch: &[BatchEntry]) -> Result<()> {
        let ModelSpec { vocab_size, context_length, is_causal, .. } = self.spec;
        for entry in batch {
            let end = entry.start + entry.tokens.len();
            ensure!(end <= context_length, ContextOverflow, "{end} tokens do not fit in a context of {context_length}");
            ensure!(entry.output_rows <= entry.tokens.len(), InvalidArgument, "more rows of output than tokens");
            ensure!(is_causal || entry.start == 0, InvalidArgument, "a bidirectional model cannot continue a sequence");
            if let Some(id) = entry.tokens.iter().find(|id| **id as usize >= vocab_size) {
                return Err(error!(InvalidArgument, "token id {id} is outside the vocabulary of {vocab_size}"));
            }
        }
        Ok(())
    }
}

//! Pairs a model with a cheaper one that guesses its next tokens.

use super::load::LoadedModel;
use crate::{Result, ensure};

impl LoadedModel {
    /// Has `draft` guess tokens for this model to verify. It never changes the output.
    pub fn use_draft(&mut self, mut draft: Self) -> Result<()> {
        let both_generate = [&*self, &draft].iter().all(|model| model.transformer.spec.dimensions().is_none());
        ensure!(both_generate, InvalidArgument, "a draft and its model must both generate text");
        // Tables may be padded to different sizes, so the tokenizers decide where there are two.
        let (sizes, differing) = match (&self.tokenizer, &draft.tokenizer) {
            (Some(ours), Some(theirs)) => {
                let shared = 0..ours.vocab_size().min(theirs.vocab_size()) as u32;
                let differing = shared
                    .into_iter()
                    .find(|id| ours.token_bytes(*id) != theirs.token_bytes(*id) && !ours.is_control(*id));
                ([ours.vocab_size(), theirs.vocab_size()], differing)
            }
            _ => ([&*self, &draft].map(|model| model.transformer.spec.vocab_size), None),
        };
        let (same_table, [ours, theirs]) =
            (self.transformer.spec.vocab_size == draft.transformer.spec.vocab_size, sizes);
        ensure!(
            ours == theirs || same_table,
            InvalidArgument,
            "the draft has another vocabulary: {theirs} tokens, where the model has {ours}"
        );
        ensure!(
            differing.is_none(),
            InvalidArgument,
            "the draft has another vocabulary: its token {} differs",
            differing.unwrap_or(0)
        );
        draft.warnings.retain(|warning| !self.warnings.contains(warning));
        self.warnings.append(&mut draft.warnings);
        self.draft = Some(Box::new(draft));
        Ok(())
    }
}

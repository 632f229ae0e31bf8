//! Guesses the next tokens with a cheaper model, which has a cache of its own.

use std::collections::BTreeMap;

use super::draft_policy::{DraftPolicy, Size};
use super::sequence::{Goal, Sequence};
use crate::Result;
use crate::tensor::{Compute, KvType};
use crate::transformer::cache::{BlockManager, KvStore, PageTable, common_prefix};
use crate::transformer::models::{BatchEntry, Scratch, Transformer};

/// The most guesses for one step.
const MAX_GUESSES: usize = 8;
/// The most tokens of a sequence that the draft reads between two steps, so that a long prompt stalls no stream.
const CATCH_UP_TOKENS: usize = 64;

/// What the draft knows of one sequence.
#[derive(Default)]
struct Shadow {
    table: PageTable,
    /// The last round's guesses, which follow the computed tokens, and the class of each.
    guesses: Vec<u32>,
    classes: Vec<usize>,
    /// The chance that all of them are right.
    chance: f32,
}

pub(super) struct DraftModel {
    transformer: Transformer,
    blocks: BlockManager<KvStore>,
    scratch: Scratch,
    policy: DraftPolicy,
    shadows: BTreeMap<u64, Shadow>,
    /// A guess must be a token of the served model.
    vocab_size: usize,
    prefix_cache: bool,
}

/// What a [`DraftModel`] is made from.
pub(super) struct DraftSetup {
    pub transformer: Transformer,
    /// Of the served model, and of the draft.
    pub sizes: [Size; 2],
    /// The size of its pool, in bytes.
    pub budget: usize,
}

impl DraftModel {
    pub fn new(
        DraftSetup { transformer, sizes, budget }: DraftSetup,
        kv_type: KvType,
        vocab_size: usize,
        prefix_cache: bool,
    ) -> Self {
        Self {
            blocks: BlockManager::new(KvStore::new(&transformer.spec.cache, kv_type), budget),
            vocab_size: vocab_size.min(transformer.spec.vocab_size),
            policy: DraftPolicy::new(sizes[0], sizes[1]),
            scratch: Scratch::default(),
            shadows: BTreeMap::new(),
            transformer,
            prefix_cache,
        }
    }

    /// Frees what it holds for a sequence that has ended.
    pub fn forget<Payload>(&mut self, sequence: &Sequence<Payload>) {
        if let Some(mut shadow) = self.shadows.remove(&sequence.id) {
            self.blocks.release(&mut shadow.table, &sequence.tokens);
        }
    }

    /// Gives scratch and free pages back to the system.
    pub fn trim(&mut self) {
        self.scratch = Scratch::default();
        self.blocks.store().trim();
    }

    /// Gives the sequences of the coming step their guesses, if all of them decode and it is likely to pay.
    pub fn guess<Payload>(&mut self, compute: &Compute, running: &mut [Sequence<Payload>]) -> Result<()> {
        running.iter().for_each(|sequence| self.score_last_round(sequence));
        let mut active: Vec<_> = running.iter_mut().filter(|sequence| !sequence.paused).collect();
        if active.is_empty() || !active.iter().all(|sequence| sequence.is_decoding()) {
            return Ok(());
        }
        let sequences = active.len();
        self.policy.tick();
        active.retain(|sequence| self.prepare(sequence, sequences).unwrap_or(false));
        let _turn = (!active.is_empty()).then(|| compute.turn());
        while !active.is_empty() {
            let mut goes_on = self.pass(compute, &mut active, sequences)?.into_iter();
            active.retain(|_| goes_on.next().unwrap_or(false));
        }
        Ok(())
    }

    /// Learns from the tokens that came, and keeps the keys of the guesses that were right.
    fn score_last_round<Payload>(&mut self, sequence: &Sequence<Payload>) {
        let Some(Shadow { table, guesses, classes, .. }) = self.shadows.get_mut(&sequence.id) else { return };
        let came = &sequence.tokens[table.computed()..];
        let right = common_prefix(guesses, came);
        for (index, class) in classes.drain(..).enumerate().take(came.len().min(right + 1)) {
            self.policy.learn(class, index < right);
        }
        // The last guess was never run, and a recurrent state took in none.
        let ran = if self.blocks.has_state() { 0 } else { guesses.len().saturating_sub(1) };
        let computed = table.computed() + right.min(ran).min(came.len().saturating_sub(1));
        if !guesses.is_empty() {
            self.blocks.advance(table, &sequence.tokens[..computed], sequence.prompt_len);
        }
        guesses.clear();
    }

    /// Whether the draft is to run for `sequence`. It then has pages for its next tokens.
    fn prepare<Payload>(&mut self, sequence: &Sequence<Payload>, sequences: usize) -> Result<bool> {
        let (Some(drafter), Goal::Generate { max_len, .. }) = (&sequence.drafter, sequence.goal) else {
            return Ok(false);
        };
        let (tokens, spec) = (&sequence.tokens, &self.transformer.spec);
        // A match in the context is free, and at this length as good.
        if drafter.worthwhile(sequences) > 2 || tokens.len() + MAX_GUESSES > spec.context_length {
            return Ok(false);
        }
        let shadow = self.shadows.entry(sequence.id).or_default();
        if self.blocks.footprint(tokens.len() + MAX_GUESSES).saturating_sub(shadow.table.bytes())
            > self.blocks.available()
        {
            return Ok(false);
        }
        if self.prefix_cache && !shadow.table.shares_pages() && shadow.table.bytes() == 0 {
            let prefix = self.blocks.find_prefix(&tokens[..tokens.len() - 1], 0);
            self.blocks.adopt(&mut shadow.table, prefix)?;
        }
        let unread = &tokens[shadow.table.computed()..];
        if !self.policy.begins(sequences, unread.len() - 1, max_len - tokens.len())
            || unread.iter().any(|token| *token as usize >= spec.vocab_size)
        {
            return Ok(false);
        }
        let wanted = unread.len().min(CATCH_UP_TOKENS);
        shadow.chance = 1.0;
        Ok(self.blocks.reserve(&mut shadow.table, wanted)? == wanted)
    }

    /// Runs each sequence's unread tokens, or else its last guess. Returns for each whether to run it again.
    fn pass<Payload>(
        &mut self,
        compute: &Compute,
        active: &mut [&mut Sequence<Payload>],
        sequences: usize,
    ) -> Result<Vec<bool>> {
        let has_state = self.blocks.has_state();
        let entry = |sequence: &'_ &mut Sequence<Payload>| {
            let Shadow { table, guesses, .. } = &self.shadows[&sequence.id];
            let (computed, len) = (table.computed(), sequence.tokens.len());
            (computed, len.min(computed + CATCH_UP_TOKENS), if has_state { 0 } else { guesses.len().saturating_sub(1) })
        };
        let spans: Vec<_> = active.iter().map(entry).collect();
        let batch = active.iter().zip(&spans).map(|(sequence, &(computed, end, ran))| {
            let Shadow { table, guesses, .. } = &self.shadows[&sequence.id];
            // Guesses leave no trace in a recurrent state, so there they all run again.
            let tokens = if guesses.is_empty() { &sequence.tokens[computed..end] } else { &guesses[ran..] };
            let (drafted, output_rows) = (guesses.len() - ran, usize::from(end == sequence.tokens.len()));
            let (start, pages, state) = (computed + ran, table.pages(), table.state());
            BatchEntry { tokens, start, pages, state, drafted, output_rows, ..BatchEntry::default() }
        });
        let batch: Vec<_> = batch.collect();
        let logits = self.transformer.forward(compute, &batch, self.blocks.store(), &mut self.scratch, &|| true)?;
        let (mut rows, kernels) =
            (logits.unwrap_or_default().chunks(self.transformer.spec.vocab_size), compute.kernels());

        let go_on = |(sequence, (computed, end, _)): (&mut &mut Sequence<Payload>, (usize, usize, usize))| {
            let Some(shadow) = self.shadows.get_mut(&sequence.id) else { return false };
            if computed < end {
                self.blocks.advance(&mut shadow.table, &sequence.tokens[..end], sequence.prompt_len);
            }
            let Some(logits) = (end == sequence.tokens.len()).then(|| rows.next()).flatten() else { return false };
            let guess = kernels.argmax(&logits[..self.vocab_size]);
            let class = DraftPolicy::class_of(kernels.sum_exp(logits, logits[guess], 1.0).recip());
            shadow.chance *= self.policy.hit_rate(class);
            shadow.guesses.push(guess as u32);
            shadow.classes.push(class);
            let is_verified = self.policy.verifies(sequences, shadow.chance);
            sequence.guesses.extend(is_verified.then_some(guess as u32));
            let count = shadow.guesses.len();
            is_verified
                && count < MAX_GUESSES
                && self.policy.goes_on(sequences, shadow.chance)
                && self.blocks.reserve(&mut shadow.table, count) == Ok(count)
        };
        Ok(active.iter_mut().zip(spans).map(go_on).collect())
    }
}

//! Where a family puts its blocks, one after another.

use super::config::Config;
use super::rope;
use super::sizes::{MAX_CONTEXT, MAX_HIDDEN, MAX_LAYERS, MAX_VOCAB};
use super::spec::ModelSpec;
use crate::transformer::files::gguf::MAX_TENSORS;
use crate::transformer::layers::{Block, Embedding, Head, Inventory, MechanismSpec, Part, ReadoutSpec, Rope, Rotary};
use crate::{Result, ensure, error};

/// Where the norms of a block stand.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Norms {
    None,
    Input,
    Output,
    InputAndOutput,
    /// On the stream, after the output is added. The head then has none.
    Stream,
}

/// A model without its head.
pub(crate) struct Stack {
    pub inventory: Inventory,
    pub architecture: &'static str,
    pub layers: usize,
    pub vocab_size: usize,
    pub context_length: usize,
    /// The most that a user may ask for. YaRN reaches past the config's context length.
    pub longest_context: usize,
    pub is_causal: bool,
    pub embedding: Embedding,
    /// The one for layers that see the whole context comes last.
    pub ropes: Vec<Rope>,
    pub blocks: Vec<Block>,
    /// For the blocks that are added from now on.
    pub norms: Norms,
    pub residual_scale: f32,
    /// Whether the head is the embedding table.
    pub tied: bool,
    pub logit_scale: f32,
    pub logit_softcap: Option<f32>,
    /// Whether a few of the head's inputs dwarf the rest, so that even 8 bits spoil its logits.
    pub head_sees_outliers: bool,
    /// The head that a checkpoint for classifying sequences has, with one label.
    pub classifier: Option<ReadoutSpec>,
    /// The layers and roles of tensors that files hold and nothing reads. An empty role is the whole layer.
    pub unused: Vec<(usize, &'static str)>,
}

/// A whole model, before any weight is read.
pub(crate) struct Blueprint {
    pub spec: ModelSpec,
    /// In the order of their ids.
    pub parts: Vec<Part>,
    pub layers: usize,
    pub longest_context: usize,
    pub head_sees_outliers: bool,
    pub unused: Vec<(usize, &'static str)>,
}

impl Blueprint {
    /// The number of weights and biases.
    pub fn parameters(&self) -> u64 {
        self.parts.iter().map(Part::parameters).sum()
    }
}

impl Stack {
    /// A causal model of the config's sizes, with token embeddings, RMS norms before its blocks, and no block yet.
    pub fn new(config: &Config, eps_key: &str) -> Result<Self> {
        let (width, vocab_size) = (config.size("hidden_size", MAX_HIDDEN)?, config.size("vocab_size", MAX_VOCAB)?);
        let eps = config.number(eps_key)?.ok_or_else(|| error!(CorruptFile, "{eps_key} is missing"))?;
        let mut inventory = Inventory::new(width, eps as f32);
        let tokens = inventory.table(Part::new("token_embd", vocab_size, width));
        let context_length = config.size("max_position_embeddings", usize::MAX)?.min(MAX_CONTEXT);
        let layers = config.size("num_hidden_layers", MAX_LAYERS)?;
        // Layers that guess further tokens follow the model's own.
        let guessing = config.count("num_nextn_predict_layers")?.unwrap_or(0).min(MAX_LAYERS);
        Ok(Self {
            inventory,
            architecture: "",
            layers,
            vocab_size,
            context_length,
            longest_context: context_length,
            is_causal: true,
            embedding: Embedding {
                tokens,
                width,
                scale: 1.0,
                positions: None,
                types: None,
                norm: None,
                per_layer: None,
            },
            ropes: Vec::new(),
            blocks: Vec::new(),
            norms: Norms::Input,
            residual_scale: 1.0,
            tied: config.flag("tie_word_embeddings")?,
            logit_scale: 1.0,
            logit_softcap: None,
            head_sees_outliers: false,
            classifier: None,
            unused: (layers..layers + guessing).map(|layer| (layer, "")).collect(),
        })
    }

    pub fn hidden(&self) -> usize {
        self.inventory.hidden
    }

    /// Adds the rotary embedding of `parameters`, for heads of `head_dim`.
    pub fn rope(&mut self, parameters: &Config, head_dim: usize) -> Result<Rotary> {
        let (rope, reach) = rope::build(parameters, head_dim, self.context_length)?;
        let rotary = Rotary { offset: self.ropes.iter().map(|rope| 2 * rope.pairs()).sum(), pairs: rope.pairs() };
        self.longest_context = self.longest_context.max(reach);
        self.ropes.push(rope);
        Ok(rotary)
    }

    /// Adds a block to `layer`.
    pub fn add<Spec: MechanismSpec>(&mut self, layer: usize, spec: Spec) -> Result<&mut Block> {
        let (inventory, norms) = (&mut self.inventory, self.norms);
        ensure!(inventory.parts.len() < MAX_TENSORS, Unsupported, "the model has more than {MAX_TENSORS} tensors");
        inventory.layer = Some(layer);
        let cache_size = |inventory: &Inventory| inventory.cache.slots.len() + inventory.cache.state_len;
        let norm = |inventory: &mut Inventory, role: usize, wanted: &[Norms]| {
            wanted.contains(&norms).then(|| inventory.norm(Spec::NORMS[role], inventory.hidden))
        };
        let size_before = cache_size(inventory);
        let block = Block {
            input_norm: norm(inventory, 0, &[Norms::Input, Norms::InputAndOutput]),
            mechanism: spec.into_mechanism(inventory),
            writes_to_cache: cache_size(inventory) > size_before,
            output_norm: norm(inventory, 1, &[Norms::Output, Norms::InputAndOutput]),
            output_scale: self.residual_scale,
            stream_norm: norm(inventory, 1, &[Norms::Stream]),
            stream_scale: None,
        };
        self.blocks.push(block);
        Ok(self.blocks.last_mut().expect("it was just added"))
    }

    /// Ends in logits.
    pub fn with_logits(self) -> Blueprint {
        let (scale, softcap, vocab_size) = (self.logit_scale, self.logit_softcap, self.vocab_size);
        let tied = self.tied.then_some(self.embedding.tokens);
        self.finish(|inventory| {
            let linear = match tied {
                Some(table) => inventory.multiply_too(table),
                None => inventory.linear(Part::new("output", vocab_size, inventory.hidden)),
            };
            Head::Logits { linear, scale, softcap }
        })
    }

    /// Ends in a vector for each sequence, and after it in what any further `readouts` give.
    pub fn with_pooling(self, readouts: Vec<ReadoutSpec>) -> Blueprint {
        self.finish(|inventory| Head::Pooled(readouts.into_iter().map(|spec| spec.declare(inventory)).collect()))
    }

    fn finish(self, head: impl FnOnce(&mut Inventory) -> Head) -> Blueprint {
        let Self { mut inventory, vocab_size, context_length, is_causal, embedding, ropes, blocks, .. } = self;
        let Self { layers, longest_context, head_sees_outliers, unused, .. } = self;
        inventory.layer = None;
        let norm = (self.norms != Norms::Stream).then(|| inventory.norm("output_norm", inventory.hidden));
        let (head, architecture) = (head(&mut inventory), self.architecture.to_owned());
        let Inventory { parts, cache, .. } = inventory;
        let spec = ModelSpec {
            architecture,
            vocab_size,
            context_length,
            is_causal,
            reranks: false,
            ropes,
            cache,
            embedding,
            blocks,
            norm,
            head,
        };
        Blueprint { spec, parts, layers, longest_context, head_sees_outliers, unused }
    }
}

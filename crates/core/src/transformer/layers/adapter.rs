//! What a LoRA adapter changes in a model, for the sequences that ask for it. The model's own weights stay as they are.

/// A loaded adapter. Sequences with different adapters share a step, and one copy of the model.
pub struct Adapter {
    pub(crate) id: u64,
}

impl Adapter {
    /// No other adapter of this process has had it, and it is never 0.
    pub fn id(&self) -> u64 {
        self.id
    }
}

impl std::fmt::Debug for Adapter {
    fn fmt(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(formatter, "Adapter({})", self.id)
    }
}

//! Generational handles, and the features that they lead to.

use std::fmt;

use crate::{Result, ensure, error};

/// A handle is `generation << SLOT_BITS | slot` in 53 bits, so that an f64 holds it and the first ones are 0, 1, 2.
const SLOT_BITS: u32 = 28;
const GENERATIONS: u32 = 1 << (f64::MANTISSA_DIGITS - SLOT_BITS);
/// The most nodes, and the most edges, of a graph.
pub const MAX_SLOTS: usize = 1 << SLOT_BITS;

/// The handle of a node. It stays valid until that node is removed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct NodeId(pub u64);

/// The handle of an edge. It stays valid until that edge, or a node of it, is removed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct EdgeId(pub u64);

impl fmt::Display for NodeId {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        self.0.fmt(formatter)
    }
}

impl fmt::Display for EdgeId {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        self.0.fmt(formatter)
    }
}

pub(super) fn slot_of(handle: u64) -> usize {
    (handle % MAX_SLOTS as u64) as usize
}

/// The generation and the features of each slot that the topology has handed out.
#[derive(Clone, Debug)]
pub(super) struct Slots<T> {
    kind: &'static str,
    generations: Vec<u32>,
    width: usize,
    /// `[slots, width]`.
    features: Vec<T>,
}

impl<T: Copy + Default + Into<f64>> Slots<T> {
    pub fn new(kind: &'static str) -> Self {
        Self { kind, generations: Vec::new(), width: 0, features: Vec::new() }
    }

    pub fn filled(kind: &'static str, count: usize, features: Vec<T>) -> Result<Self> {
        let (len, width) = (features.len(), features.len().checked_div(count).unwrap_or(0));
        ensure!(width * count == len, InvalidArgument, "ragged features: {len} values for {count} {kind}s");
        let slots = Self { kind, generations: vec![0; count], width, features };
        for (slot, features) in slots.features.chunks_exact(width.max(1)).enumerate() {
            check_finite(features).map_err(|error| error.within(format_args!("{kind} {slot}")))?;
        }
        Ok(slots)
    }

    pub fn width(&self) -> usize {
        self.width
    }

    pub fn bytes(&self) -> usize {
        self.generations.capacity() * size_of::<u32>() + self.features.capacity() * size_of::<T>()
    }

    /// Does all of an insertion that can fail, given how many slots are in use.
    pub fn make_room(&mut self, in_use: usize, features: &[T]) -> Result<()> {
        let kind = self.kind;
        ensure!(in_use < MAX_SLOTS, InvalidArgument, "a graph has at most {MAX_SLOTS} {kind}s");
        self.check(features, if in_use == 0 { features.len() } else { self.width })?;
        let needed = self.generations.len().max(in_use + 1) * features.len();
        let more = needed.saturating_sub(self.features.len());
        self.features.try_reserve(more).map_err(|_| error!(OutOfMemory, "cannot allocate {needed} {kind} features"))?;
        self.features.resize(needed, T::default());
        self.width = features.len();
        Ok(())
    }

    /// Fills a vacant slot, or the next new one, and returns its handle.
    pub fn occupy(&mut self, slot: usize, features: &[T]) -> u64 {
        if slot == self.generations.len() {
            self.generations.push(0);
        }
        self.features[slot * self.width..][..self.width].copy_from_slice(features);
        self.handle(slot)
    }

    pub fn vacate(&mut self, slot: usize) {
        self.generations[slot] = (self.generations[slot] + 1) % GENERATIONS;
    }

    pub fn replace(&mut self, slot: usize, features: &[T]) -> Result<()> {
        self.check(features, self.width)?;
        self.occupy(slot, features);
        Ok(())
    }

    pub fn features(&self, slot: usize) -> &[T] {
        &self.features[slot * self.width..][..self.width]
    }

    pub fn handle(&self, slot: usize) -> u64 {
        u64::from(self.generations[slot]) << SLOT_BITS | slot as u64
    }

    /// The slot of a handle that is still valid.
    pub fn find(&self, handle: u64, is_occupied: impl FnOnce(usize) -> bool) -> Result<usize> {
        let (kind, slot) = (self.kind, slot_of(handle));
        let current = (slot < self.generations.len()).then(|| self.handle(slot));
        let removed = current.is_some_and(|current| handle < current);
        ensure!(!removed, InvalidArgument, "the handle of {kind} {handle} is stale: that {kind} was removed");
        ensure!(current == Some(handle) && is_occupied(slot), InvalidArgument, "the graph has no {kind} {handle}");
        Ok(slot)
    }

    fn check(&self, features: &[T], width: usize) -> Result<()> {
        let (kind, len) = (self.kind, features.len());
        ensure!(len == width, InvalidArgument, "ragged features: each {kind} of this graph has {width}, got {len}");
        check_finite(features).map_err(|error| error.within(kind))
    }
}

/// In f32, the precision that a graph transformer reads them in.
fn check_finite<T: Copy + Into<f64>>(features: &[T]) -> Result<()> {
    match features.iter().map(|&value| value.into()).enumerate().find(|(_, value)| !(*value as f32).is_finite()) {
        Some((index, value)) => Err(error!(InvalidArgument, "feature {index} is {value:e}, no finite f32")),
        None => Ok(()),
    }
}

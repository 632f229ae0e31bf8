//! A model's weights, packed for the kernels. They never change after loading.

use std::marker::PhantomData;
use std::ops::Index;

use super::linear::Linear;
use super::norm::Norm;
use crate::tensor::RowTable;

/// Names a weight of type `T` by its place in the model's inventory.
pub(crate) struct Id<T>(pub usize, PhantomData<fn() -> T>);

impl<T> Id<T> {
    pub fn new(index: usize) -> Self {
        Self(index, PhantomData)
    }
}

impl<T> Clone for Id<T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T> Copy for Id<T> {}

/// One loaded part of a model.
pub(crate) enum Weight {
    Linear(Linear),
    /// Rows that are only looked up, as the file has them.
    Table(RowTable),
    Norm(Norm),
    Values(Vec<f32>),
}

/// The weights of a whole model, in the order of its inventory.
pub struct Weights(pub(crate) Vec<Weight>);

impl Weights {
    /// The memory that the weights take.
    pub fn bytes(&self) -> usize {
        let bytes = |weight: &Weight| match weight {
            Weight::Linear(linear) => linear.bytes(),
            Weight::Table(table) => table.bytes(),
            Weight::Norm(norm) => norm.bytes(),
            Weight::Values(values) => size_of_val(&values[..]),
        };
        self.0.iter().map(bytes).sum()
    }

    pub(crate) fn has_block_formats(&self) -> bool {
        self.0.iter().any(|weight| matches!(weight, Weight::Linear(linear) if linear.weight.dtype().is_integer()))
    }

    /// Looks up a row. A table is packed if it was quantized while loading, or if it is the head too.
    pub(crate) fn row(&self, table: Id<RowTable>, index: usize, out: &mut [f32]) {
        match &self.0[table.0] {
            Weight::Table(table) => table.row(index, out),
            _ => self[Id::<Linear>::new(table.0)].weight.row(index, out),
        }
    }
}

macro_rules! index_by_id {
    ($($variant:ident: $type:ty),+) => {$(
        impl Index<Id<$type>> for Weights {
            type Output = $type;

            fn index(&self, id: Id<$type>) -> &$type {
                let Weight::$variant(weight) = &self.0[id.0] else { unreachable!("a weight has its declared form") };
                weight
            }
        }
    )+};
}
index_by_id!(Linear: Linear, Norm: Norm, Values: Vec<f32>);

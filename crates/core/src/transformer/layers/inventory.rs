//! What the blocks of a model ask for: weights, and room in the cache.

use std::borrow::Cow;

use super::linear::Linear;
use super::norm::{Norm, NormKind};
use super::weights::Id;
use crate::tensor::RowTable;
use crate::transformer::cache::CacheLayout;
use crate::transformer::files::Cut;

/// What a part becomes when it is loaded.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Form {
    Linear,
    Table,
    Norm {
        kind: NormKind,
        eps: f32,
    },
    /// `[cols, rows]`, which for a vector is just its values.
    Values,
}

/// A tensor that may hold a part.
#[derive(Clone, Debug)]
pub(crate) struct Source {
    /// The tensor's name within a layer, as GGUF has it. A family maps it to the name in `transformers`.
    pub role: Cow<'static, str>,
    /// The whole tensor's rows and columns, for one expert.
    pub shape: [usize; 2],
    /// Which of them are the part.
    pub cut: Cut,
    /// Whether this one matrix holds all of the part's stack.
    pub holds_stack: bool,
}

/// Rows or columns that are the delta rule's value heads. `transformers` has those of one key head as neighbours, and
/// GGUF has one of each key head in turn.
#[derive(Clone, Copy, Debug)]
pub(crate) struct ValueHeads {
    pub are_columns: bool,
    /// Where they begin, and the width of each.
    pub first: usize,
    pub width: usize,
    pub key_heads: usize,
    pub per_key_head: usize,
}

impl ValueHeads {
    /// Where the other format has the row or column `index`.
    pub fn in_other_order(self, index: usize, is_gguf: bool) -> usize {
        let Self { first, width, key_heads, per_key_head, .. } = self;
        let Some(within) = index.checked_sub(first) else { return index };
        let (inner, outer) = if is_gguf { (key_heads, per_key_head) } else { (per_key_head, key_heads) };
        let head = within / width;
        first + (head % inner * outer + head / inner) * width + within % width
    }
}

/// One matrix, norm or vector of a model.
#[derive(Clone, Debug)]
pub(crate) struct Part {
    pub form: Form,
    pub layer: Option<usize>,
    /// Outputs.
    pub rows: usize,
    /// Inputs; 1 for a vector.
    pub cols: usize,
    pub has_bias: bool,
    /// Whether `quantize` leaves it alone, because it is small and an error in it does much harm.
    pub stays_exact: bool,
    /// `(index, count)` for one of a stack of matrices, such as an expert's.
    pub stacked: Option<(usize, usize)>,
    /// The width of a head, if the rows are heads whose pairs RoPE turns.
    pub rotary_head: Option<usize>,
    pub value_heads: Option<ValueHeads>,
    /// Where checkpoints keep it. The first that a file has is taken.
    pub sources: Vec<Source>,
}

impl Part {
    /// The whole of the tensor `role`.
    pub fn new(role: impl Into<Cow<'static, str>>, rows: usize, cols: usize) -> Self {
        Self::within(role, [rows, cols], Cut::WHOLE, rows, cols)
    }

    /// A piece of the tensor `role`.
    pub fn within(role: impl Into<Cow<'static, str>>, shape: [usize; 2], cut: Cut, rows: usize, cols: usize) -> Self {
        let (form, sources) = (Form::Linear, vec![Source { role: role.into(), shape, cut, holds_stack: false }]);
        let (layer, stacked, rotary_head, value_heads) = (None, None, None, None);
        Self {
            form,
            layer,
            rows,
            cols,
            has_bias: false,
            stays_exact: false,
            stacked,
            rotary_head,
            value_heads,
            sources,
        }
    }

    /// Adds a fused tensor of `height` rows as another place to look.
    pub fn or_within(mut self, role: &'static str, height: usize, cut: Cut) -> Self {
        self.sources.push(Source { role: role.into(), shape: [height, self.cols], cut, holds_stack: false });
        self
    }

    pub fn bias(self, has_bias: bool) -> Self {
        Self { has_bias, ..self }
    }

    pub fn exact(self) -> Self {
        Self { stays_exact: true, ..self }
    }

    pub fn role(&self) -> &str {
        &self.sources[0].role
    }

    pub fn parameters(&self) -> u64 {
        self.rows as u64 * (self.cols as u64 + u64::from(self.has_bias))
    }
}

/// The parts and the cache that have been declared so far.
pub(crate) struct Inventory {
    pub parts: Vec<Part>,
    pub cache: CacheLayout,
    /// The layer that is being declared.
    pub layer: Option<usize>,
    /// The width of the residual stream.
    pub hidden: usize,
    pub norm_kind: NormKind,
    pub norm_has_bias: bool,
    pub norm_eps: f32,
}

impl Inventory {
    /// With RMS norms.
    pub fn new(hidden: usize, norm_eps: f32) -> Self {
        let (parts, cache, layer) = Default::default();
        Self { parts, cache, layer, hidden, norm_kind: NormKind::Rms, norm_has_bias: false, norm_eps }
    }

    fn add<T>(&mut self, form: Form, part: Part) -> Id<T> {
        self.parts.push(Part { form, layer: self.layer, ..part });
        Id::new(self.parts.len() - 1)
    }

    pub fn linear(&mut self, part: Part) -> Id<Linear> {
        self.add(Form::Linear, part)
    }

    /// Runs `declare` for parts that belong to no layer.
    pub fn outside<T>(&mut self, declare: impl FnOnce(&mut Self) -> T) -> T {
        let layer = self.layer.take();
        let declared = declare(self);
        self.layer = layer;
        declared
    }

    pub fn table(&mut self, part: Part) -> Id<RowTable> {
        self.add(Form::Table, part)
    }

    /// Has a table packed, so that it serves as a matrix as well.
    pub fn multiply_too(&mut self, table: Id<RowTable>) -> Id<Linear> {
        self.parts[table.0].form = Form::Linear;
        Id::new(table.0)
    }

    pub fn values(&mut self, role: &'static str, rows: usize, cols: usize) -> Id<Vec<f32>> {
        self.add(Form::Values, Part::new(role, rows, cols))
    }

    /// A norm of the model's kind.
    pub fn norm(&mut self, role: &'static str, width: usize) -> Id<Norm> {
        self.norm_with_eps(role, width, self.norm_eps)
    }

    pub fn norm_with_eps(&mut self, role: &'static str, width: usize, eps: f32) -> Id<Norm> {
        self.add(Form::Norm { kind: self.norm_kind, eps }, Part::new(role, width, 1).bias(self.norm_has_bias))
    }
}

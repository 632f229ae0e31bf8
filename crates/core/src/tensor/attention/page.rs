//! How one head's keys and values lie in a page.

/// Tokens in a page of keys and values.
pub const PAGE_TOKENS: usize = 32;

/// The precision of cached keys and values.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum KvType {
    /// Exact.
    F32,
    /// Half the memory.
    #[default]
    F16,
    /// A quarter of the memory, with a scale for each token's key and value in each head.
    Int8,
}

impl KvType {
    pub(crate) const fn value_bytes(self) -> usize {
        match self {
            Self::F32 => 4,
            Self::F16 => 2,
            Self::Int8 => 1,
        }
    }
}

/// Where a head's values come from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Values {
    /// They are stored beside the keys, and are this wide.
    Own(usize),
    /// They are this many first elements of the keys, as in latent attention.
    KeyPrefix(usize),
}

/// A head's page is `values [strip][token][32]`, then `keys [dim][token]`, then for int8 `value scales, key scales
/// [token]`. The last strip of values may be narrower. Without values of its own, a page has only the keys' parts.
///
/// Keys are transposed so that a vector holds 16 tokens, and scores need no sums across lanes. Values are in strips so
/// that a wide head is read straight through, and come first so that a vector that runs past their end is still in
/// the page.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct KvLayout {
    /// The precision of keys and values.
    pub kv_type: KvType,
    /// The width of a key, and of a query.
    pub key_dim: usize,
    /// The values.
    pub values: Values,
}

/// Elements in a whole strip of values.
pub(crate) const VALUE_STRIP: usize = 32;

impl KvLayout {
    /// Keys and values of one width.
    pub fn plain(kv_type: KvType, head_dim: usize) -> Self {
        Self { kv_type, key_dim: head_dim, values: Values::Own(head_dim) }
    }

    /// The width of a value, and of a head's output.
    #[inline]
    pub fn value_dim(self) -> usize {
        let (Values::Own(dim) | Values::KeyPrefix(dim)) = self.values;
        dim
    }

    /// The size of one head's page.
    #[inline]
    pub fn bytes(self) -> usize {
        self.key_scales_at() + self.scales_bytes()
    }

    #[inline]
    pub(crate) fn stores_values(self) -> bool {
        matches!(self.values, Values::Own(_))
    }

    /// The index of element `dim` of the first token's value, and the elements from there to the next token's.
    #[inline]
    pub(crate) fn value_place(self, dim: usize) -> (usize, usize) {
        let first = dim - dim % VALUE_STRIP;
        (first * PAGE_TOKENS + dim - first, VALUE_STRIP.min(self.value_dim() - first))
    }

    #[inline]
    pub(crate) fn keys_at(self) -> usize {
        if self.stores_values() { PAGE_TOKENS * self.value_dim() * self.kv_type.value_bytes() } else { 0 }
    }

    #[inline]
    pub(crate) fn value_scales_at(self) -> usize {
        self.keys_at() + PAGE_TOKENS * self.key_dim * self.kv_type.value_bytes()
    }

    #[inline]
    pub(crate) fn key_scales_at(self) -> usize {
        self.value_scales_at() + if self.stores_values() { self.scales_bytes() } else { 0 }
    }

    #[inline]
    fn scales_bytes(self) -> usize {
        if self.kv_type == KvType::Int8 { 4 * PAGE_TOKENS } else { 0 }
    }
}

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

/// A head's page is `values [token][dim]`, then `keys [dim][token]`, then for int8 `value scales, key scales [token]`.
///
/// Keys are transposed so that a vector holds 16 tokens, and scores need no sums across lanes. Values come first so
/// that a vector that runs past the last one's end still lies in the page.
#[derive(Clone, Copy, Debug)]
pub(crate) struct HeadLayout {
    pub kv_type: KvType,
    pub head_dim: usize,
}

impl HeadLayout {
    #[inline]
    pub fn keys_at(self) -> usize {
        PAGE_TOKENS * self.head_dim * self.kv_type.value_bytes()
    }

    #[inline]
    pub fn value_scales_at(self) -> usize {
        2 * self.keys_at()
    }

    #[inline]
    pub fn key_scales_at(self) -> usize {
        self.value_scales_at() + 4 * PAGE_TOKENS
    }

    #[inline]
    pub fn bytes(self) -> usize {
        self.value_scales_at() + if self.kv_type == KvType::Int8 { 8 * PAGE_TOKENS } else { 0 }
    }
}

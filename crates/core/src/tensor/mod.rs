//! Numbers and the machinery that multiplies them: formats, packed weights, SIMD kernels and threads.

mod attention;
mod buffer;
pub(crate) mod dense;
mod formats;
pub(crate) mod kernels;
mod matmul;
mod packed;
mod quantize;
mod threads;

#[cfg(feature = "transformer")]
pub(crate) use attention::{Attention, HeadLayout, Queries};
pub use attention::{AttentionPattern, AttentionScratch, DenseAttention, KvType, PAGE_TOKENS};
#[cfg(feature = "transformer")]
pub(crate) use buffer::Buffer;
pub use dense::{Arithmetic, DenseTensor, Reduction, Storage, fill_normal};
pub use formats::DType;
pub use kernels::{Activation, ActivationBits, KernelSet};
pub use matmul::{Affine, FeedForwardLayers, MatmulScratch, Product};
pub use packed::{MatrixShape, PackedMatrix};
pub use quantize::Quantize;
pub use threads::{Compute, MAX_THREADS, Turn, default_threads, usable_cores};

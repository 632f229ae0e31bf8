//! Numbers and the machinery that multiplies them: formats, packed weights, SIMD kernels and threads.

mod attention;
mod buffer;
pub(crate) mod dense;
mod formats;
pub(crate) mod kernels;
mod matmul;
mod packed;
mod quantize;
mod row_table;
mod rows;
mod self_check;
mod shared_bytes;
mod threads;

pub use attention::{
    AttentionPattern, AttentionScratch, DenseAttention, KvLayout, KvType, PAGE_TOKENS, PagedAttention, PositionBias,
    Queries, Values,
};
#[cfg(feature = "transformer")]
pub(crate) use buffer::Buffer;
pub use dense::{Arithmetic, DenseTensor, Reduction, Storage, fill_normal};
pub use formats::DType;
pub use kernels::recurrence::{Convolution, DeltaInputs, ScanInputs, recurrent_state_len};
pub use kernels::{Activation, ActivationBits, KernelSet};
pub use matmul::{Affine, FeedForwardLayers, MatmulScratch, Product, Routing};
pub use packed::{MatrixShape, PACKED_LAYOUT_VERSION, PackedMatrix};
pub use quantize::Quantize;
pub use row_table::RowTable;
pub use rows::{Rows, RowsMut};
pub use shared_bytes::SharedBytes;
pub use threads::{Columns, Compute, LoopLog, MAX_THREADS, Parts, Run, Turn, default_threads, usable_cores};

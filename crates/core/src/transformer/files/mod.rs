//! GGUF, safetensors, PyTorch and JSON files, read as named tensors and keys. It knows no model.
//!
//! Files are untrusted: every length and offset is checked before it is used.

mod finite;
mod formats;
mod gaps;
pub mod gguf;
mod guard;
pub(crate) mod locate;
mod mapped;
pub(crate) mod slice;
pub(crate) mod stored;
mod tensor_files;
mod text;
pub(crate) mod weight_file;

pub use formats::Format;
pub(crate) use locate::{file_in, only_gguf_in};
pub(crate) use slice::Cut;
pub use tensor_files::{TensorFiles, TensorReport};
pub(crate) use text::excerpt;
pub use text::{MAX_TEXT_BYTES, io_error, read_bytes, read_json, read_text, reject_placeholder};

//! Turns the header of each file format into a list of stored tensors.

mod gguf_types;
mod pickle;
mod pytorch;
mod safetensors;

pub(super) use self::gguf_types::gguf_tensors;
pub(super) use self::pytorch::pytorch_tensors;
pub(super) use self::safetensors::safetensors_tensors;
use super::mapped::MappedFile;
use super::stored::StoredTensor;

type NamedTensors = Vec<(String, StoredTensor)>;

/// A file format for weights.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    /// Hugging Face's format.
    Safetensors,
    /// What `torch.save` writes.
    PyTorch,
    /// llama.cpp's format.
    Gguf,
}

impl Format {
    /// The name in lower case.
    pub fn name(self) -> &'static str {
        match self {
            Self::Safetensors => "safetensors",
            Self::PyTorch => "pytorch",
            Self::Gguf => "gguf",
        }
    }

    /// The first bytes decide. For a damaged file the extension does, so that the error speaks of the right format.
    pub(super) fn of(file: &MappedFile) -> Self {
        match file[..] {
            [b'G', b'G', b'U', b'F', ..] | [b'l' | b'f', b'm', b'g', b'g', ..] | [b't', b'j', b'g', b'g', ..] => {
                Self::Gguf
            }
            [_, _, _, _, 0, 0, 0, 0, b'{', ..] => Self::Safetensors,
            [b'P', b'K', 3, 4, ..] | [0x80, 2..=5, ..] => Self::PyTorch,
            _ => match file.path().extension().unwrap_or_default().to_ascii_lowercase().to_str() {
                Some("safetensors") => Self::Safetensors,
                Some("bin" | "pt" | "pth") => Self::PyTorch,
                _ => Self::Gguf,
            },
        }
    }
}

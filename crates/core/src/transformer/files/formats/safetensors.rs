//! The safetensors format.

use std::sync::Arc;

use safetensors::{Dtype, SafeTensorError, SafeTensors};

use super::NamedTensors;
use crate::tensor::DType;
use crate::transformer::files::excerpt;
use crate::transformer::files::mapped::MappedFile;
use crate::transformer::files::stored::{Element, StoredTensor};
use crate::{Result, error};

fn element(dtype: Dtype) -> Element {
    match dtype {
        Dtype::F32 => Element::Weight(DType::F32),
        Dtype::F16 => Element::Weight(DType::F16),
        Dtype::BF16 => Element::Weight(DType::BF16),
        Dtype::F8_E4M3 => Element::Fp8,
        Dtype::F64 => Element::F64,
        Dtype::I8 | Dtype::I16 | Dtype::I32 | Dtype::I64 => Element::Signed(dtype.bitsize() / 8),
        Dtype::BOOL | Dtype::U8 | Dtype::U16 | Dtype::U32 | Dtype::U64 => Element::Unsigned(dtype.bitsize() / 8),
        other => Element::Other(other.to_string()),
    }
}

/// The tensors of one file.
pub(in crate::transformer::files) fn safetensors_tensors(file: &Arc<MappedFile>) -> Result<NamedTensors> {
    use SafeTensorError::{HeaderTooSmall, InvalidHeaderLength, MetadataIncompleteBuffer};
    let (header_len, metadata) = SafeTensors::read_metadata(file).map_err(|cause| match cause {
        HeaderTooSmall | InvalidHeaderLength | MetadataIncompleteBuffer => error!(
            CorruptFile,
            "the file is cut off or damaged: its {} bytes are not what its header says; download it again",
            file.len()
        ),
        other => error!(CorruptFile, "this is not a valid safetensors file: {}", excerpt(&other.to_string())),
    })?;
    let data_start = size_of::<u64>() + header_len;
    let mut tensors = NamedTensors::new();
    for (name, info) in metadata.tensors() {
        let offset = (data_start as u64).saturating_add(info.data_offsets.0 as u64);
        tensors.push((name, StoredTensor::row_major(file, element(info.dtype), info.shape.clone(), offset)?));
    }
    Ok(tensors)
}

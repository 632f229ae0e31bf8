//! GGUF's tensor types.

use super::NamedTensors;
use crate::Result;
use crate::tensor::DType;
use crate::transformer::files::excerpt;
use crate::transformer::files::gguf::{GgufFile, GgufTensor};
use crate::transformer::files::stored::{Element, StoredTensor};

/// ggml's names by type number. Some were withdrawn, but files with them are still around.
#[rustfmt::skip]
const TYPE_NAMES: [&str; 44] = [
    "F32", "F16", "Q4_0", "Q4_1", "Q4_2", "Q4_3", "Q5_0", "Q5_1", "Q8_0", "Q8_1", "Q2_K", "Q3_K", "Q4_K", "Q5_K",
    "Q6_K", "Q8_K", "IQ2_XXS", "IQ2_XS", "IQ3_XXS", "IQ1_S", "IQ4_NL", "IQ3_S", "IQ2_S", "IQ4_XS", "I8", "I16", "I32",
    "I64", "F64", "IQ1_M", "BF16", "Q4_0_4_4", "Q4_0_4_8", "Q4_0_8_8", "TQ1_0", "TQ2_0", "IQ4_NL_4_4", "IQ4_NL_4_8",
    "IQ4_NL_8_8", "MXFP4", "NVFP4", "Q1_0", "Q2_0", "F8_E4M3",
];

fn element(type_id: u64) -> Element {
    let Some(name) = TYPE_NAMES.get(type_id as usize) else { return Element::Other(format!("number {type_id}")) };
    let dtype = DType::ALL.into_iter().find(|dtype| dtype.name() == *name);
    dtype.map_or_else(|| Element::Other((*name).to_owned()), Element::Weight)
}

/// The tensors of one file.
pub(in crate::transformer::files) fn gguf_tensors(gguf: &GgufFile) -> Result<NamedTensors> {
    let stored = |GgufTensor { name, shape, type_id, offset }: &GgufTensor| {
        let tensor = StoredTensor::row_major(&gguf.file, element(*type_id), shape.clone(), *offset);
        Ok((name.clone(), tensor.map_err(|cause| cause.within(format_args!("tensor {}", excerpt(name))))?))
    };
    gguf.tensors.iter().map(stored).collect()
}

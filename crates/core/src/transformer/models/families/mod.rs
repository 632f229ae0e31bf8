//! The families, each of which describes its stack of blocks from a config.

mod bert;
mod gemma;
mod gemma4;
mod glm;
mod gpt2;
mod gpt_oss;
mod granite;
mod lfm;
mod llama;
mod modernbert;
mod nemotron;
mod nomic;
mod olmo;
mod phi3;
mod qwen;
mod qwen3_5;

use super::config::Config;
use super::family::{Family, refuse_unimplemented};
use crate::transformer::files::excerpt;
use crate::{Result, ensure, error};

#[rustfmt::skip]
static FAMILIES: &[Family] = &[
    llama::LLAMA, llama::MISTRAL, qwen::QWEN2, qwen::QWEN3, qwen::QWEN3_MOE, qwen::QWEN3_VL, qwen3_5::DENSE, qwen3_5::MOE,
    gemma::GEMMA2, gemma::GEMMA3, gemma4::GEMMA4, gpt_oss::GPT_OSS, lfm::LFM2, lfm::LFM2_MOE, lfm::LFM3, granite::DENSE,
    granite::MOE, granite::HYBRID, llama::MINISTRAL3, llama::SMOLLM3, olmo::OLMO3, nemotron::NEMOTRON_H, glm::GLM4_MOE_LITE,
    phi3::PHI3, gpt2::GPT2, bert::BERT, bert::DISTILBERT, bert::ROBERTA, bert::XLM_ROBERTA, bert::CAMEMBERT,
    bert::MPNET, modernbert::MODERNBERT, nomic::NOMIC_BERT,
];

fn for_model_type(model_type: &str) -> Result<&'static Family> {
    FAMILIES.iter().find(|family| family.model_types.contains(&model_type)).ok_or_else(|| {
        let supported = FAMILIES.iter().map(|family| family.model_types[0]).collect::<Vec<_>>().join(", ");
        error!(Unsupported, "the model type \"{}\" is not supported, only {supported}", excerpt(model_type))
    })
}

pub(crate) fn for_gguf(architecture: &str) -> Result<&'static Family> {
    FAMILIES.iter().find(|family| family.gguf_architectures.contains(&architecture)).ok_or_else(|| {
        let supported =
            FAMILIES.iter().flat_map(|family| family.gguf_architectures).copied().collect::<Vec<_>>().join(", ");
        error!(Unsupported, "the architecture \"{}\" is not supported, only {supported}", excerpt(architecture))
    })
}

/// The family and the config of the text model in a `config.json`, which may describe a multimodal one.
pub(crate) fn for_config(outer: Config) -> Result<(&'static Family, Config)> {
    let family =
        for_model_type(outer.text("model_type")?.ok_or_else(|| error!(CorruptFile, "model_type is missing"))?)?;
    let class = outer.get("architectures").and_then(|classes| classes[0].as_str());
    if let Some(class) = class.filter(|_| outer.get("auto_map").is_some() && !family.is_encoder) {
        let is_class_of = |name: &&str| class.to_lowercase() == name.replace('_', "") + "forcausallm";
        let is_standard = family.model_types.iter().any(is_class_of) || class == "GPT2LMHeadModel";
        ensure!(
            is_standard,
            Unsupported,
            "{} comes with its own code (auto_map), which is not supported",
            excerpt(class)
        );
    }
    let Some(mut text) = outer.object("text_config")? else { return Ok((family, outer)) };
    refuse_unimplemented(&outer, &Config::default())?;
    for key in ["tie_word_embeddings", "quantization_config"] {
        if let Some(value) = outer.get(key) {
            text.set(key, value.clone());
        }
    }
    Ok((text.text("model_type")?.map_or(Ok(family), for_model_type)?, text))
}

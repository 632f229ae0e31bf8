//! What a family must say about itself.

use serde_json::Value;

use super::config::Config;
use super::names::{COMMON_GGUF_NAMES, COMMON_NAMES, Table, look_up};
use super::stack::Stack;
use crate::{Result, ensure, error};

/// Fields that change the maths in `transformers`, or in the code that such models come with, when they are set. A
/// family that implements one has it among its defaults.
const UNIMPLEMENTED: [(&str, &str); 9] = [
    ("quantization", "weights quantized by MLX; use a GGUF file, or float weights and `quantize`"),
    ("add_cross_attention", "cross-attention"),
    ("use_bidirectional_attention", "bidirectional attention"),
    ("per_layer_config", "layers of different shapes"),
    ("pruned_heads", "pruned heads"),
    ("rope_interleaved", "interleaved rotary pairs"),
    ("alibi", "ALiBi positions"),
    ("clip_qkv", "clipped queries, keys and values"),
    ("dual_chunk_attention_config", "dual chunk attention"),
];

/// Whether a GGUF file has a tensor whose name ends so.
pub(crate) type HasTensor<'a> = &'a dyn Fn(&str) -> bool;

pub(crate) struct Family {
    /// The values of `model_type` in `config.json`. The first is the family's name.
    pub model_types: &'static [&'static str],
    /// Other spellings of its config's fields, each with the one that `describe` reads.
    pub aliases: Table,
    /// A JSON object with what its config class in `transformers` assumes for absent fields.
    pub defaults: &'static str,
    /// Its departures from [`COMMON_NAMES`].
    pub names: Table,
    /// Whether `transformers` stores its norms' weights less 1.
    pub offset_norms: bool,
    /// Whether its checkpoints may hold the heads of other tasks, which are passed over.
    pub is_encoder: bool,
    /// The values of `general.architecture` in GGUF.
    pub gguf_architectures: &'static [&'static str],
    /// The roles that GGUF has under another name.
    pub gguf_names: Table,
    /// Its own keys, each with the config field that gets its value. An empty field drops it.
    pub gguf_keys: &'static [Table],
    /// Whether llama.cpp's converter reorders query and key rows, to make rotary pairs neighbours.
    pub gguf_interleaves_rope: bool,
    /// Adds to a config from GGUF what llama.cpp knows without a key.
    pub complete_gguf: fn(&mut Config, HasTensor) -> Result<()>,
    /// Reads a config, with the defaults filled in.
    pub describe: fn(&Config) -> Result<Stack>,
}

impl Family {
    /// What a family need not say.
    pub const PLAIN: Self = Self {
        model_types: &[],
        aliases: &[],
        defaults: "{}",
        names: &[],
        offset_norms: false,
        is_encoder: false,
        gguf_architectures: &[],
        gguf_names: &[],
        gguf_keys: &[],
        gguf_interleaves_rope: false,
        complete_gguf: |_, _| Ok(()),
        describe: |_| Err(error!(Internal, "a family has no description")),
    };

    /// The spellings of a role, in the notation of [`COMMON_NAMES`].
    pub fn name_of<'a>(&self, role: &'a str, is_gguf: bool) -> &'a str {
        let tables = if is_gguf { [self.gguf_names, COMMON_GGUF_NAMES] } else { [self.names, COMMON_NAMES] };
        tables.into_iter().find_map(|table| look_up(table, role)).unwrap_or(role)
    }

    pub fn stack(&self, config: &Config) -> Result<Stack> {
        let mut config = config.clone();
        for (alias, field) in self.aliases {
            if let (None, Some(value)) = (config.get(field), config.get(alias)) {
                config.set(field, value.clone());
            }
        }
        let defaults = Config::new(serde_json::from_str(self.defaults).map_err(|cause| error!(Internal, "{cause}"))?);
        refuse_unimplemented(&config, &defaults)?;
        // `transformers` reads this for Gemma 3 alone.
        if !config.is_from_gguf() && !defaults.has("sliding_window_pattern") {
            config.take("sliding_window_pattern");
        }
        config.fill_in(defaults);
        Ok(Stack { architecture: self.model_types[0], ..(self.describe)(&config)? })
    }
}

pub(super) fn refuse_unimplemented(config: &Config, defaults: &Config) -> Result<()> {
    for (key, feature) in UNIMPLEMENTED.iter().filter(|(key, _)| !defaults.has(key)) {
        let is_set = |value: &Value| *value != false && value.as_object().is_none_or(|fields| !fields.is_empty());
        ensure!(!config.get(key).is_some_and(is_set), Unsupported, "{key} is not supported: it means {feature}");
    }
    ensure!(config.get("is_causal") != Some(&Value::Bool(false)), Unsupported, "is_causal: false is not supported");
    let Some(quantization) = config.object("quantization_config")?.filter(|fields| fields.fields().next().is_some())
    else {
        return Ok(());
    };
    let rotates = quantization.object("transform_config")?.is_some_and(|fields| fields.fields().next().is_some());
    let is_known = match quantization.text("quant_method")? {
        Some("fp8" | "mxfp4") => true,
        Some("compressed-tensors") => quantization.text("format")? == Some("float-quantized") && !rotates,
        _ => false,
    };
    let advice = "use a GGUF file, or float weights and `quantize`";
    ensure!(is_known, Unsupported, "this quantization_config is not supported, only FP8 and MXFP4; {advice}");
    Ok(())
}

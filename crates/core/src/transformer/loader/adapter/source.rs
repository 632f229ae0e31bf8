//! Reads a LoRA adapter's files: a PEFT folder, or a GGUF file.

use std::collections::BTreeMap;
use std::path::Path;

use fancy_regex::Regex;
use serde_json::Value;

use crate::transformer::files::gguf::GgufFile;
use crate::transformer::files::locate::is_present;
use crate::transformer::files::stored::StoredTensor;
use crate::transformer::files::{Format, TensorFiles, excerpt, file_in, only_gguf_in, read_json};
use crate::transformer::models::config::Config;
use crate::{Result, ensure, error};

const CONFIG_FILE: &str = "adapter_config.json";
const WEIGHT_FILES: [&str; 2] = ["adapter_model.safetensors", "adapter_model.bin"];
/// Settings of PEFT that we lack. So is any other that is named as its variants of LoRA are.
#[rustfmt::skip]
const UNIMPLEMENTED: [&str; 5] =
    ["lora_bias", "target_parameters", "trainable_token_indices", "layer_replication", "alora_invocation_tokens"];
const HARMLESS: [&str; 5] = ["use_rslora", "use_dora", "eva_config", "megatron_config", "runtime_config"];
/// The others, such as PiSSA and OLoRA, change the base's weights too.
const PLAIN_INITIALIZATIONS: [&str; 3] = ["gaussian", "eva", "orthogonal"];
const MAX_PATTERNS: usize = 4096;

/// The tensors for one module of the base.
#[derive(Default)]
pub(super) struct Module<'a> {
    pub a: Option<&'a StoredTensor>,
    pub b: Option<&'a StoredTensor>,
    /// DoRA's lengths of rows.
    pub lengths: Option<&'a StoredTensor>,
    /// A copy of the module's weight, which may have been trained.
    pub whole: Option<&'a StoredTensor>,
}

pub(super) struct AdapterFiles {
    pub files: TensorFiles,
    /// For a GGUF file, that of its base.
    pub architecture: Option<String>,
    /// The model that it says it was trained on.
    pub base_name: Option<String>,
    /// The modules that PEFT trained a copy of, which is then tied to nothing.
    pub copied: Vec<String>,
    pub keeps_tying: bool,
    /// `None` for a scale of 1.
    alpha: Option<f64>,
    alpha_patterns: Vec<(Regex, f64)>,
    is_rank_stabilized: bool,
}

impl AdapterFiles {
    /// `path` is a folder, or one of an adapter's files.
    pub fn open(path: &Path) -> Result<Self> {
        let folder = if path.is_dir() { path } else { path.parent().unwrap_or(Path::new(".")) };
        let config = file_in(folder, CONFIG_FILE);
        let weights = if path.is_dir() || path == config {
            let beside = WEIGHT_FILES.iter().map(|name| file_in(folder, name)).find(|path| is_present(path));
            let lack = || error!(NotFound, "{} has no {} and no .gguf file", folder.display(), WEIGHT_FILES[0]);
            beside.map_or_else(|| only_gguf_in(folder)?.ok_or_else(lack), Ok)?
        } else {
            path.to_owned()
        };
        let files = TensorFiles::open_file(&weights)?;
        if files.format() == Format::Gguf {
            return Self::from_gguf(&GgufFile::open(&weights)?, files).map_err(|cause| cause.within(weights.display()));
        }
        let settings = Config::from_json(read_json(&config)?);
        settings.and_then(|settings| Self::from_peft(&settings, files)).map_err(|cause| cause.within(config.display()))
    }

    fn from_gguf(gguf: &GgufFile, files: TensorFiles) -> Result<Self> {
        ensure!(gguf.string("general.type")? == Some("adapter"), InvalidArgument, "this is a model, not an adapter");
        let kind = gguf.string("adapter.type")?.unwrap_or_default();
        ensure!(kind == "lora", Unsupported, "the adapter type \"{}\" is not supported, only lora", excerpt(kind));
        let is_activated = gguf.keys().any(|key| key.starts_with("adapter.alora."));
        ensure!(!is_activated, Unsupported, "adapter.alora.invocation_tokens is not supported");
        Ok(Self {
            files,
            architecture: Some(gguf.string("general.architecture")?.unwrap_or_default().to_owned()),
            base_name: gguf.string("general.base_model.0.name")?.map(excerpt),
            copied: Vec::new(),
            keeps_tying: false,
            alpha: gguf.float("adapter.lora.alpha")?.filter(|alpha| *alpha != 0.0),
            alpha_patterns: Vec::new(),
            is_rank_stabilized: false,
        })
    }

    fn from_peft(config: &Config, files: TensorFiles) -> Result<Self> {
        refuse_unimplemented(config)?;
        let number = |name: &str, value: &Value| {
            value.as_f64().ok_or_else(|| error!(CorruptFile, "{} must be a number", excerpt(name)))
        };
        let patterns = config.object("alpha_pattern")?.unwrap_or_default();
        let count = patterns.fields().count();
        ensure!(count <= MAX_PATTERNS, Unsupported, "alpha_pattern has more than {MAX_PATTERNS} entries");
        let pattern = |(key, alpha): (&str, &Value)| {
            let regex = Regex::new(&format!(r"^(?:.*\.)?(?:{key})$"));
            let regex = regex.map_err(|_| error!(CorruptFile, "alpha_pattern: {} is no pattern", excerpt(key)))?;
            Ok((regex, number(key, alpha)?))
        };
        let copied = config.get("modules_to_save").and_then(Value::as_array).into_iter().flatten();
        Ok(Self {
            files,
            architecture: None,
            base_name: config.text("base_model_name_or_path")?.filter(|name| !name.is_empty()).map(excerpt),
            copied: copied.filter_map(Value::as_str).map(str::to_owned).collect(),
            keeps_tying: config.flag("ensure_weight_tying")?,
            alpha: Some(config.get("lora_alpha").map_or(Ok(8.0), |alpha| number("lora_alpha", alpha))?),
            alpha_patterns: patterns.fields().map(|(key, alpha)| pattern((key, alpha))).collect::<Result<_>>()?,
            is_rank_stabilized: config.flag("use_rslora")?,
        })
    }

    /// What multiplies a module's `BA`.
    pub fn scale(&self, module: &str, rank: usize) -> f32 {
        let own = self.alpha_patterns.iter().find(|(pattern, _)| pattern.is_match(module).unwrap_or(false));
        let divisor = if self.is_rank_stabilized { (rank as f64).sqrt() } else { rank as f64 };
        own.map(|(_, alpha)| *alpha).or(self.alpha).map_or(1.0, |alpha| (alpha / divisor) as f32)
    }

    /// The tensors, by their module's name in the base.
    pub fn modules(&self) -> Result<BTreeMap<&str, Module<'_>>> {
        type Place = for<'m, 'a> fn(&'m mut Module<'a>) -> &'m mut Option<&'a StoredTensor>;
        let endings: [(&[&str], Place); 4] = [
            (&[".lora_A.weight", ".lora_embedding_A", ".weight.lora_a"], |module| &mut module.a),
            (&[".lora_B.weight", ".lora_embedding_B", ".weight.lora_b"], |module| &mut module.b),
            (&[".lora_magnitude_vector", ".lora_magnitude_vector.weight"], |module| &mut module.lengths),
            (&[".base_layer.weight", ".weight"], |module| &mut module.whole),
        ];
        let mut modules = BTreeMap::<_, Module>::new();
        for (name, tensor) in &self.files.tensors {
            let within = name.strip_prefix("base_model.model.").unwrap_or(name);
            let known = endings.iter().find_map(|(endings, place)| {
                Some((endings.iter().find_map(|ending| within.strip_suffix(ending))?, place))
            });
            let (module, place) =
                known.ok_or_else(|| error!(Unsupported, "tensor {} is no part of a plain LoRA", excerpt(name)))?;
            *place(modules.entry(module).or_default()) = Some(tensor);
        }
        Ok(modules)
    }
}

fn refuse_unimplemented(config: &Config) -> Result<()> {
    let kind = config.text("peft_type")?.unwrap_or_default();
    ensure!(kind == "LORA", Unsupported, "the peft_type \"{}\" is not supported, only LORA", excerpt(kind));
    let bias = config.text("bias")?.unwrap_or("none");
    ensure!(bias == "none", Unsupported, "bias: \"{}\" is not supported; merge the adapter instead", excerpt(bias));
    if let Some(name) = config.get("init_lora_weights").and_then(Value::as_str) {
        ensure!(
            PLAIN_INITIALIZATIONS.contains(&name.to_lowercase().as_str()),
            Unsupported,
            "init_lora_weights: \"{}\" changes the base too; have PEFT convert the adapter to a plain LoRA",
            excerpt(name)
        );
    }
    for (key, value) in config.fields() {
        let is_set = match value {
            Value::Array(items) => !items.is_empty(),
            Value::Object(fields) => !fields.is_empty(),
            _ => !value.is_null() && *value != false,
        };
        let is_variant = (key.starts_with("use_") || key.ends_with("_config")) && !HARMLESS.contains(&key);
        let is_lacking = is_set && (is_variant || UNIMPLEMENTED.contains(&key));
        ensure!(!is_lacking, Unsupported, "{} is not supported; merge the adapter instead", excerpt(key));
    }
    Ok(())
}

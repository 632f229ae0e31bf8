//! A checkpoint's own generation settings, as the object of a `generation_config.json`.

use std::path::Path;

use serde_json::{Map, Value};

use crate::transformer::files::gguf::GgufFile;
use crate::transformer::files::{file_in, read_json};
use crate::{Result, ensure};

/// The settings that older checkpoints keep in `config.json`. Its `do_sample` is not among them: it turns nothing on.
const CONFIG_FIELDS: &[&str] = &[
    "max_new_tokens",
    "min_new_tokens",
    "min_length",
    "temperature",
    "top_k",
    "top_p",
    "min_p",
    "typical_p",
    "num_beams",
    "repetition_penalty",
    "no_repeat_ngram_size",
    "bad_words_ids",
    "suppress_tokens",
    "begin_suppress_tokens",
    "forced_bos_token_id",
    "forced_eos_token_id",
    "exponential_decay_length_penalty",
];

/// The settings of a folder whose `config.json` holds `config`. As in transformers, those count only if there is no
/// `generation_config.json`.
pub fn of_folder(folder: &Path, config: &Value) -> Result<Value> {
    let path = file_in(folder, "generation_config.json");
    if path.symlink_metadata().is_ok() {
        let settings = read_json(&path)?;
        ensure!(settings.is_object(), CorruptFile, "{} is not a JSON object", path.display());
        return Ok(settings);
    }
    let field = |name: &&str| {
        let value = [config, &config["text_config"]].into_iter().map(|part| &part[name]).find(|value| !value.is_null());
        Some((name.to_string(), value?.clone()))
    };
    let mut settings: Map<_, _> = CONFIG_FIELDS.iter().filter_map(field).collect();
    // An end token is never a bad word.
    settings.extend(field(&"eos_token_id").filter(|_| settings.contains_key("bad_words_ids")));
    Ok(with_origin(settings, "config.json"))
}

/// The settings of a GGUF file. Those that transformers lacks keep llama.cpp's names.
pub fn of_gguf(file: &GgufFile) -> Result<Value> {
    let mut settings = Map::new();
    for key in file.keys() {
        let name = match key.strip_prefix("general.sampling.") {
            None => continue,
            Some("temp") => "temperature",
            Some("penalty_repeat") => "repetition_penalty",
            Some(name) => name,
        };
        let value = match (file.integer(key), file.float(key), file.string(key)) {
            (Ok(Some(whole)), ..) => whole.into(),
            // The file has 32 bits, whose shortest digits are those that its maker typed.
            (_, Ok(Some(number)), _) => (number as f32).to_string().parse().unwrap_or(number).into(),
            (.., text) => text.ok().flatten().into(),
        };
        settings.insert(name.into(), value);
    }
    if let Some(ids) = file.integers("tokenizer.ggml.suppress_tokens")? {
        settings.insert("suppress_tokens".into(), ids.into());
    }
    if let Some(id) = file.integer("tokenizer.ggml.eos_token_id")? {
        settings.insert("eos_token_id".into(), id.into());
    }
    Ok(with_origin(settings, "the GGUF file"))
}

/// Adds the file that warnings are to name.
fn with_origin(mut settings: Map<String, Value>, origin: &str) -> Value {
    if !settings.is_empty() {
        settings.insert("_origin".into(), origin.into());
    }
    settings.into()
}

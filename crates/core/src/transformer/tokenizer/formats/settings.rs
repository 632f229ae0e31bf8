//! The files beside a tokenizer: its special tokens and chat templates.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use serde_json::Value;
use tokenizers::AddedToken;

use super::damage::read_template;
use crate::transformer::files::{file_in, read_json};
use crate::transformer::tokenizer::Side;
use crate::transformer::tokenizer::blueprint::Blueprint;
use crate::{Result, error};

const TOKEN_NAMES: [&str; 7] =
    ["bos_token", "eos_token", "unk_token", "sep_token", "pad_token", "cls_token", "mask_token"];

pub struct Settings {
    folder: PathBuf,
    /// `tokenizer_config.json`, filled up from `special_tokens_map.json`.
    config: Value,
    /// `config.json`.
    model: Value,
}

impl Settings {
    pub fn read(folder: &Path) -> Result<Self> {
        let mut config = read_object(&file_in(folder, "tokenizer_config.json"))?;
        let special_tokens = read_object(&file_in(folder, "special_tokens_map.json"))?;
        for (name, token) in special_tokens.as_object().into_iter().flatten() {
            if config[name].is_null() {
                config[name] = token.clone();
            }
        }
        Ok(Self { folder: folder.to_owned(), config, model: read_object(&file_in(folder, "config.json"))? })
    }

    pub fn flag(&self, name: &str) -> Option<bool> {
        self.config[name].as_bool()
    }

    /// Whether the tokenizer's class, or else the model's type, starts with `family` (in lower case).
    pub fn is_family(&self, family: &str) -> bool {
        let name = self.config["tokenizer_class"].as_str().or(self.model["model_type"].as_str());
        name.is_some_and(|name| name.to_lowercase().starts_with(family))
    }

    /// The spelling of a special token such as `bos_token`.
    pub fn token(&self, name: &str) -> Option<&str> {
        spelling(&self.config[name])
    }

    /// Makes encoding add BOS and EOS as configured. Only `tokenizer.json` says this for itself.
    pub fn wrap_texts(&self, blueprint: &mut Blueprint, bos_by_default: bool) -> Result<()> {
        self.add_tokens(blueprint)?;
        if self.flag("add_bos_token").unwrap_or(bos_by_default) {
            blueprint.prefix.extend(blueprint.named_token("bos_token"));
        }
        if self.flag("add_eos_token") == Some(true) {
            blueprint.suffix.extend(blueprint.named_token("eos_token"));
        }
        Ok(())
    }

    pub fn apply(&self, blueprint: &mut Blueprint) -> Result<()> {
        self.add_tokens(blueprint)?;
        let (templates, origin) = self.templates()?;
        blueprint.end_tokens.extend(blueprint.named_token("eos_token"));
        blueprint.end_at_turns(|piece| templates.values().any(|source| source.contains(piece)));
        blueprint.chat.templates = templates;
        blueprint.chat.origin = origin.into();
        blueprint.chat.response_template = self.config["response_template"].clone();
        if let Some(side) = self.config["truncation_side"].as_str() {
            blueprint.truncation_side = if side == "left" { Side::Left } else { Side::Right };
        }
        blueprint.padded_size = self.vocab_size();
        Ok(())
    }

    /// The model's number of embeddings, or 0 if it is not known.
    pub fn vocab_size(&self) -> usize {
        self.model["vocab_size"].as_u64().or(self.model["text_config"]["vocab_size"].as_u64()).unwrap_or(0) as usize
    }

    /// Adds the tokens that the settings list, and marks the special ones.
    pub fn add_tokens(&self, blueprint: &mut Blueprint) -> Result<()> {
        for (id, token) in self.config["added_tokens_decoder"].as_object().into_iter().flatten() {
            let malformed = || error!(CorruptFile, "tokenizer_config.json: added token {id:?} is malformed");
            let flag = |name: &str| token[name].as_bool();
            let special = flag("special") == Some(true);
            let added = AddedToken::from(spelling(token).ok_or_else(malformed)?, special)
                .lstrip(flag("lstrip") == Some(true))
                .rstrip(flag("rstrip") == Some(true))
                .single_word(flag("single_word") == Some(true))
                .normalized(flag("normalized").unwrap_or(!special));
            blueprint.added.insert(id.parse().map_err(|_| malformed())?, added);
        }
        for (piece, id) in read_object(&file_in(&self.folder, "added_tokens.json"))?.as_object().into_iter().flatten() {
            let id = id.as_u64().and_then(|id| u32::try_from(id).ok());
            let id = id.ok_or_else(|| error!(CorruptFile, "added_tokens.json: {piece:?} has no valid id"))?;
            blueprint.added.entry(id).or_insert_with(|| AddedToken::from(piece, false));
        }
        for name in TOKEN_NAMES {
            if let Some(piece) = self.token(name) {
                blueprint.chat.special_tokens.insert(name.into(), piece.into());
            }
        }
        let lists = ["additional_special_tokens", "extra_special_tokens"].map(|name| self.config[name].as_array());
        let listed = lists.into_iter().flatten().flatten().filter_map(spelling).map(String::from);
        for piece in listed.chain(blueprint.chat.special_tokens.values().cloned()).collect::<Vec<_>>() {
            blueprint.mark_control(&piece);
        }
        Ok(())
    }

    /// The templates, and their file. As in transformers, files of their own replace those in the JSON files.
    fn templates(&self) -> Result<(BTreeMap<String, String>, &'static str)> {
        let mut templates = BTreeMap::new();
        let default = file_in(&self.folder, "chat_template.jinja");
        if default.symlink_metadata().is_ok() {
            templates.insert("default".into(), read_template(&default)?);
        }
        for entry in self.folder.join("additional_chat_templates").read_dir().into_iter().flatten().flatten() {
            if let Some(name) = entry.file_name().to_string_lossy().strip_suffix(".jinja") {
                templates.insert(name.into(), read_template(&entry.path())?);
            }
        }
        if !templates.is_empty() {
            return Ok((templates, "chat_template.jinja"));
        }
        let templates = templates_in(&self.config);
        if !templates.is_empty() {
            return Ok((templates, "tokenizer_config.json"));
        }
        Ok((templates_in(&read_object(&file_in(&self.folder, "chat_template.json"))?), "chat_template.json"))
    }
}

/// `chat_template` is one source, or a list of named ones.
fn templates_in(config: &Value) -> BTreeMap<String, String> {
    match &config["chat_template"] {
        Value::String(source) => BTreeMap::from([("default".into(), source.clone())]),
        Value::Array(list) => list
            .iter()
            .filter_map(|entry| Some((entry["name"].as_str()?.into(), entry["template"].as_str()?.into())))
            .collect(),
        _ => BTreeMap::new(),
    }
}

/// A token is written as a string, or as an object with its options.
fn spelling(token: &Value) -> Option<&str> {
    token.as_str().or(token["content"].as_str())
}

/// The JSON object in a file, or null if there is no such file.
fn read_object(path: &Path) -> Result<Value> {
    // A dangling link counts as present, so that it is reported.
    if path.symlink_metadata().is_err() {
        return Ok(Value::Null);
    }
    let object = Some(read_json(path)?).filter(Value::is_object);
    object.ok_or_else(|| error!(CorruptFile, "{} must hold a JSON object", path.display()))
}

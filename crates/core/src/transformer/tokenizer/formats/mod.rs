//! The files that tokenizers come in.

mod character_map;
mod damage;
pub mod gguf;
mod plain;
mod sentencepiece;
mod settings;
mod tokenizer_json;

use std::path::Path;

use self::settings::Settings;
use super::blueprint::Blueprint;
use crate::transformer::files::gguf::{GgufFile, shard_paths};
use crate::transformer::files::{file_in, only_gguf_in};
use crate::{Result, ensure, error};

type Reader = fn(&Path, &Settings) -> Result<Blueprint>;

/// In order of preference.
const FILES: [(&str, Reader); 4] = [
    ("tokenizer.json", tokenizer_json::read),
    ("tokenizer.model", sentencepiece::read),
    ("vocab.json", plain::read_bpe),
    ("vocab.txt", plain::read_wordpiece),
];

/// Reads a folder, or one file. The name says which kind of file it is, and any unknown name must be a GGUF file.
pub fn open(path: &Path) -> Result<Blueprint> {
    ensure!(path.exists(), NotFound, "{} does not exist", path.display());
    if path.is_dir() {
        if let Some(blueprint) = read_folder(path)? {
            return Ok(blueprint);
        }
        let names = FILES.map(|(name, _)| name).join(", ");
        let missing = || error!(NotFound, "{} holds no tokenizer: no {names} or .gguf file", path.display());
        return open(&only_gguf_in(path)?.ok_or_else(missing)?);
    }
    // The model's other files stand for their folder.
    if ["config.json", "tokenizer_config.json", "merges.txt", "model.safetensors"]
        .iter()
        .any(|name| path.ends_with(name))
    {
        return open(&Path::new(".").join(path).with_file_name(""));
    }
    let extension = path.extension().map(|extension| extension.to_ascii_lowercase());
    let by_name = FILES.iter().find(|(name, _)| path.ends_with(name));
    match by_name.or_else(|| FILES.iter().find(|(name, _)| Path::new(name).extension() == extension.as_deref())) {
        Some(&(_, read)) => read_file(path, read),
        None => {
            let file = GgufFile::open(&shard_paths(path)[0])?;
            let blueprint = gguf::read(&file).map_err(|cause| cause.within(path.display()));
            file.ensure_unchanged().and(blueprint)
        }
    }
}

/// Reads the best tokenizer file of a folder, if there is one.
pub fn read_folder(folder: &Path) -> Result<Option<Blueprint>> {
    // A dangling link counts as present, so that it is reported rather than passed over.
    let found = FILES.iter().find(|(name, _)| file_in(folder, name).symlink_metadata().is_ok());
    found.map(|&(name, read)| read_file(&file_in(folder, name), read)).transpose()
}

fn read_file(path: &Path, read: Reader) -> Result<Blueprint> {
    let settings = Settings::read(path.parent().unwrap_or(Path::new("")))?;
    let mut blueprint = read(path, &settings)?;
    settings.apply(&mut blueprint)?;
    Ok(blueprint)
}

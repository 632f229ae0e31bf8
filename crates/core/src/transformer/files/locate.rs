//! Works out which files make up the model at a path.

use std::path::{Path, PathBuf};

use super::formats::Format;
use super::gguf::shard_paths;
use super::mapped::MappedFile;
use super::text::{excerpt, io_error};
use crate::{Error, Result, ensure, error};

/// In the order in which `transformers` prefers them.
const WEIGHT_FILES: [&str; 4] =
    ["model.safetensors", "model.safetensors.index.json", "pytorch_model.bin", "pytorch_model.bin.index.json"];

/// The files of a model.
pub(crate) enum Location {
    /// A GGUF file, or the first part of a split one.
    Gguf(PathBuf),
    /// A folder as `transformers` saves it. Without weights it can still be inspected.
    Folder { folder: PathBuf, config: PathBuf, weights: Option<PathBuf> },
}

/// `path` is a folder or one of a model's files. Links are not resolved: in the hub's cache a file's neighbours are
/// beside the link.
pub(crate) fn locate(path: &Path) -> Result<Location> {
    if path.is_dir() {
        return locate_in_folder(path);
    }
    let folder = path.parent().filter(|parent| *parent != Path::new("")).unwrap_or(Path::new("."));
    let format = Format::of(&MappedFile::open(path)?);
    if is_index(path) {
        in_folder(folder, Some(path.to_owned()))
    } else if plain_name(path).ends_with(".json") {
        Ok(Location::Folder { folder: folder.to_owned(), config: path.to_owned(), weights: weights_in(folder)? })
    } else if format == Format::Gguf {
        Ok(Location::Gguf(shard_paths(path).swap_remove(0)))
    } else if shard_paths(path).len() > 1 {
        locate_in_folder(folder)
    } else {
        in_folder(folder, Some(path.to_owned()))
    }
}

fn locate_in_folder(folder: &Path) -> Result<Location> {
    let weights = weights_in(folder)?;
    if weights.is_some() && is_present(&file_in(folder, "config.json")) {
        return in_folder(folder, weights);
    }
    match only_gguf_in(folder)? {
        Some(model) => Ok(Location::Gguf(model)),
        None => in_folder(folder, weights),
    }
}

/// The first part of a folder's GGUF model. More than one model is an error.
pub(crate) fn only_gguf_in(folder: &Path) -> Result<Option<PathBuf>> {
    // An `mmproj` file is a multimodal model's image encoder.
    let mut models = files_ending(folder, &[".gguf"])?;
    models.retain(|path| !plain_name(path).contains("mmproj"));
    // What llama.cpp passes over by its name, such as the heads that draft for a model. Some models are named so too.
    let is_companion = |path: &PathBuf| {
        ["imatrix", "mtp-", "dflash-", "eagle3-", "dspark-"].iter().any(|mark| file_name(path).contains(mark))
    };
    if !models.iter().all(is_companion) {
        models.retain(|path| !is_companion(path));
    }
    models = models.iter().map(|path| shard_paths(path).swap_remove(0)).collect();
    models.dedup();
    only_one(folder, models)
}

fn in_folder(folder: &Path, weights: Option<PathBuf>) -> Result<Location> {
    let (config, name) = (file_in(folder, "config.json"), folder.display());
    if is_present(&config) {
        return Ok(Location::Folder { folder: folder.to_owned(), config, weights });
    }
    let has = |file: &str| is_present(&file_in(folder, file));
    ensure!(
        !has("adapter_config.json"),
        Unsupported,
        "{name} holds a LoRA adapter; load its base model, and pass this to loadAdapter"
    );
    ensure!(!has("params.json"), Unsupported, "{name} is in Meta's or Mistral's own layout; use the transformers one");
    ensure!(weights.is_none(), NotFound, "{name} has weights but no config.json");
    Err(missing_weights(folder))
}

/// The safetensors or PyTorch file of a folder, or the index of its shards.
pub(crate) fn weights_in(folder: &Path) -> Result<Option<PathBuf>> {
    if let Some(path) = WEIGHT_FILES.iter().map(|name| file_in(folder, name)).find(|path| is_present(path)) {
        return Ok(Some(path));
    }
    // What a trainer saves beside the weights.
    const NOT_WEIGHTS: [&str; 5] = ["adapter_model", "optimizer", "rng_state", "scaler", "scheduler"];
    for endings in [&[".index.json"][..], &[".safetensors"], &[".pt", ".pth"]] {
        let mut found = files_ending(folder, endings)?;
        found.retain(|path| !NOT_WEIGHTS.iter().any(|prefix| file_name(path).starts_with(prefix)));
        found.retain(|path| shard_paths(path).len() == 1);
        if let Some(path) = only_one(folder, found)? {
            return Ok(Some(path));
        }
    }
    Ok(None)
}

/// The error for a folder without weights.
pub(crate) fn missing_weights(folder: &Path) -> Error {
    let first = |endings| files_ending(folder, endings).unwrap_or_default().into_iter().next();
    let name = folder.display();
    if let Some(partial) = first(&[".crdownload", ".download", ".incomplete", ".part"]) {
        error!(CorruptFile, "{name} has no weights yet: {} is an unfinished download", file_name(&partial))
    } else if let Some(shard) = first(&[".safetensors", ".bin"]).filter(|path| shard_paths(path).len() > 1) {
        error!(NotFound, "{name} has the shard {} but not the .index.json file that lists it", file_name(&shard))
    } else {
        error!(NotFound, "{name} has no weights: no model.safetensors, pytorch_model.bin or .gguf file")
    }
}

/// The path of a model's file `name`, also as Windows leaves it: in another case, or with `.txt` added. If there is no
/// such file, it is the plain path.
pub(crate) fn file_in(folder: &Path, name: &str) -> PathBuf {
    let plain = folder.join(name);
    if is_present(&plain) {
        return plain;
    }
    let (wanted, entries) = (name.to_lowercase(), Path::new(".").join(folder).read_dir());
    let names = entries.into_iter().flatten().flatten().map(|entry| entry.file_name());
    let alike = names.filter(|found| {
        found.to_string_lossy().to_lowercase().strip_prefix(&wanted).is_some_and(|rest| matches!(rest, "" | ".txt"))
    });
    alike.min_by_key(|found| (found.len(), found.clone())).map_or(plain, |found| folder.join(found))
}

/// A file's name without what [`file_in`] overlooks.
fn plain_name(path: &Path) -> String {
    let name = path.file_name().unwrap_or_default().to_string_lossy().to_lowercase();
    name.trim_end_matches(".txt").to_owned()
}

/// Whether it is named as a list of shards.
pub(super) fn is_index(path: &Path) -> bool {
    plain_name(path).ends_with(".index.json")
}

/// True for a broken link too, so that its error names it.
pub(crate) fn is_present(path: &Path) -> bool {
    path.symlink_metadata().is_ok()
}

pub(crate) fn file_name(path: &Path) -> String {
    excerpt(&path.file_name().unwrap_or(path.as_os_str()).to_string_lossy())
}

/// Sorted, and without hidden files, such as the `._` twins that macOS leaves on other file systems.
fn files_ending(folder: &Path, endings: &[&str]) -> Result<Vec<PathBuf>> {
    let wanted = |name: &str| !name.starts_with('.') && endings.iter().any(|ending| name.ends_with(ending));
    let entries = folder.read_dir().map_err(|cause| io_error(folder, &cause))?.flatten();
    let entries = entries.filter(|entry| wanted(&entry.file_name().to_string_lossy().to_lowercase()));
    let mut paths: Vec<_> = entries.map(|entry| entry.path()).collect();
    paths.sort();
    Ok(paths)
}

fn only_one(folder: &Path, mut paths: Vec<PathBuf>) -> Result<Option<PathBuf>> {
    let names = paths.iter().take(8).map(|path| file_name(path)).collect::<Vec<_>>().join(", ");
    ensure!(paths.len() <= 1, InvalidArgument, "{} holds several models; name one of {names}", folder.display());
    Ok(paths.pop())
}

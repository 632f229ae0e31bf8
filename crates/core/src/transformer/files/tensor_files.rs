//! The tensors of a checkpoint by name, whatever its format and however many files it has.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Component, Path};
use std::sync::Arc;
use std::time::UNIX_EPOCH;

use serde::Serialize;
use serde_json::{Value, json};

use super::formats::{Format, gguf_tensors, pytorch_tensors, safetensors_tensors};
use super::gaps::find_gap;
use super::gguf::{GgufFile, MAX_TENSORS, shard_paths};
use super::locate::{is_index, missing_weights, weights_in};
use super::mapped::MappedFile;
use super::slice::Slice;
use super::stored::StoredTensor;
use super::text::{excerpt, read_json};
use crate::tensor::{Compute, PackedMatrix, Quantize};
use crate::{Result, ensure, error};

/// One tensor of a checkpoint.
#[derive(Clone, Debug, Serialize)]
pub struct TensorReport {
    /// Its name in the file.
    pub name: String,
    /// Its type, such as `BF16` or `Q4_K`.
    #[serde(rename = "type")]
    pub type_name: String,
    /// Outermost dimension first.
    pub shape: Vec<usize>,
}

/// Named tensors in mapped files. Opening reads headers only.
pub struct TensorFiles {
    format: Format,
    pub(crate) tensors: BTreeMap<String, StoredTensor>,
}

impl TensorFiles {
    /// Opens the safetensors or PyTorch weights of a folder.
    pub fn open_folder(folder: &Path) -> Result<Self> {
        Self::open_file(&weights_in(folder)?.ok_or_else(|| missing_weights(folder))?)
    }

    /// Opens a safetensors, PyTorch or GGUF file, told apart by their contents, or the shards of an `.index.json` file.
    pub fn open_file(path: &Path) -> Result<Self> {
        if is_index(path) {
            return Self::open_index(path);
        }
        let file = Arc::new(MappedFile::open(path)?);
        let format = Format::of(&file);
        let tensors = match format {
            Format::Gguf => return Self::from_gguf(&GgufFile::open(&shard_paths(path)[0])?),
            Format::Safetensors => safetensors_tensors(&file),
            Format::PyTorch => pytorch_tensors(&file),
        };
        let mut files = Self { format, tensors: BTreeMap::new() };
        tensors.and_then(|tensors| files.add(tensors)).map_err(|cause| cause.within(path.display()))?;
        Ok(files)
    }

    fn open_index(path: &Path) -> Result<Self> {
        let (index, name) = (read_json(path)?, path.display());
        let shards: Option<BTreeSet<&str>> =
            index["weight_map"].as_object().and_then(|map| map.values().map(|shard| shard.as_str()).collect());
        let shards = shards.filter(|shards| !shards.is_empty());
        let shards = shards.ok_or_else(|| error!(CorruptFile, "{name} has no weight_map from tensors to files"))?;
        if let Some(shard) = shards.iter().find(|shard| !is_shard_name(shard)) {
            return Err(error!(CorruptFile, "{name}: \"{}\" is no shard inside the model's folder", excerpt(shard)));
        }
        let mut files = Self { format: Format::Safetensors, tensors: BTreeMap::new() };
        for shard in shards {
            let shard = Self::open_file(&path.with_file_name(shard))?;
            files.format = shard.format;
            files.add(shard.tensors).map_err(|cause| cause.within(&name))?;
        }
        Ok(files)
    }

    /// The tensors of `first` and, if it is a split file, of its other parts.
    pub(crate) fn from_gguf(first: &GgufFile) -> Result<Self> {
        let mut files = Self { format: Format::Gguf, tensors: BTreeMap::new() };
        let (paths, parts) = (shard_paths(first.path()), first.integer("split.count")?.unwrap_or(1).max(1));
        ensure!(
            parts == 1 || parts == paths.len() as i64,
            CorruptFile,
            "{} is one of {parts} parts, whose names must end like -00001-of-{parts:05}.gguf",
            first.path().display()
        );
        for (index, path) in paths.iter().enumerate().take(parts as usize) {
            let later = if index == 0 { None } else { Some(GgufFile::open(path)?) };
            let part = later.as_ref().unwrap_or(first);
            let in_place = part.integer("split.no")?.unwrap_or(0) == index as i64;
            ensure!(in_place, CorruptFile, "{} is not part {} of {parts}", path.display(), index + 1);
            gguf_tensors(part).and_then(|tensors| files.add(tensors)).map_err(|cause| cause.within(path.display()))?;
        }
        Ok(files)
    }

    pub(crate) fn add(&mut self, tensors: impl IntoIterator<Item = (String, StoredTensor)>) -> Result<()> {
        for (name, tensor) in tensors {
            ensure!(!self.contains(&name), CorruptFile, "tensor {} appears twice", excerpt(&name));
            ensure!(self.tensors.len() < MAX_TENSORS, Unsupported, "there are more than {MAX_TENSORS} tensors");
            self.tensors.insert(name, tensor);
        }
        Ok(())
    }

    /// The format of the files.
    pub fn format(&self) -> Format {
        self.format
    }

    /// The tensors' names, in alphabetical order.
    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.tensors.keys().map(String::as_str)
    }

    /// Whether there is a tensor of this name.
    pub fn contains(&self, name: &str) -> bool {
        self.tensors.contains_key(name)
    }

    /// Calls `read` with a tensor, and puts the tensor's name in any error.
    pub(crate) fn with<'a, T>(&'a self, name: &str, read: impl FnOnce(&'a StoredTensor) -> Result<T>) -> Result<T> {
        let tensor =
            self.tensors.get(name).ok_or_else(|| error!(CorruptFile, "tensor {} is missing", excerpt(name)))?;
        read(tensor).map_err(|cause| cause.within(format_args!("tensor {}", excerpt(name))))
    }

    /// A tensor's shape, outermost dimension first.
    pub fn shape(&self, name: &str) -> Result<&[usize]> {
        self.with(name, |tensor| Ok(&tensor.shape[..]))
    }

    /// The shape and the values of a tensor of any rank. Integers and booleans are converted too.
    pub fn tensor(&self, name: &str) -> Result<(Vec<usize>, Vec<f32>)> {
        self.with(name, |tensor| Ok((tensor.shape.clone(), tensor.to_f32()?)))
    }

    /// A tensor that must have the shape `[len]`.
    pub fn vector(&self, name: &str, len: usize) -> Result<Vec<f32>> {
        self.with(name, |tensor| tensor.expect_shape(&[len]).and_then(|()| tensor.to_f32()))
    }

    /// Packs a tensor that must have the shape `[rows, cols]`.
    pub fn matrix(
        &self,
        compute: &Compute,
        name: &str,
        rows: usize,
        cols: usize,
        quantize: Option<Quantize>,
    ) -> Result<PackedMatrix> {
        self.with(name, |tensor| {
            tensor.expect_shape(&[rows, cols])?;
            Slice::whole(tensor, [rows, cols]).pack(compute, quantize)
        })
    }
}

/// Whether a name from an index stays inside its folder on every system. Links are followed: the hub's cache is made
/// of them.
fn is_shard_name(name: &str) -> bool {
    !name.is_empty()
        && !name.contains(['\\', ':', '\0'])
        && !is_index(Path::new(name))
        && Path::new(name).components().all(|part| matches!(part, Component::Normal(_)))
}

impl TensorFiles {
    /// The name, type and shape of each tensor.
    pub fn reports(&self) -> Vec<TensorReport> {
        let reports = self.tensors.iter().map(|(name, tensor)| TensorReport {
            name: name.clone(),
            type_name: tensor.element.name(),
            shape: tensor.shape.clone(),
        });
        reports.collect()
    }

    /// The tensors of each file.
    fn by_file(&self) -> BTreeMap<&Path, Vec<&StoredTensor>> {
        let mut files = BTreeMap::<_, Vec<_>>::new();
        self.tensors.values().for_each(|tensor| files.entry(tensor.file.path()).or_default().push(tensor));
        files
    }

    pub(crate) fn paths(&self) -> impl Iterator<Item = &Path> {
        self.by_file().into_keys()
    }

    /// Fails if a file has changed since it was opened.
    pub(crate) fn ensure_unchanged(&self) -> Result<()> {
        self.by_file().values().try_for_each(|tensors| tensors[0].file.ensure_unchanged())
    }

    /// Warnings of files whose download may be unfinished, or an error for one whose download is.
    pub(crate) fn find_gaps(&self) -> Result<Vec<String>> {
        self.by_file().values().filter_map(|tensors| find_gap(&tensors[0].file, tensors).transpose()).collect()
    }

    /// Tells these files from others without reading them through: each one's size and date, and a sample of each
    /// tensor, since images and archives may give all their files one date.
    pub(crate) fn fingerprint(&self) -> Result<Value> {
        const SAMPLE_BYTES: usize = 256;
        let of_file = |tensors: Vec<&StoredTensor>| {
            let (file, mut samples) = (&tensors[0].file, crc32fast::Hasher::new());
            for (tensor, len) in tensors.iter().filter_map(|tensor| Some((tensor, tensor.data.as_ref().ok()?.len()))) {
                samples.update(&tensor.read(len / 2..len.min(len / 2 + SAMPLE_BYTES))?);
            }
            let date = file.modified.and_then(|date| date.duration_since(UNIX_EPOCH).ok());
            Ok(json!([file.len(), date, samples.finalize()]))
        };
        self.by_file().into_values().map(of_file).collect()
    }
}

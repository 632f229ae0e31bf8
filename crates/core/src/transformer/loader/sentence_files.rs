//! The JSON files of a sentence-transformers checkpoint.

use std::path::{Component, Path, PathBuf};

use serde::de::DeserializeOwned;
use serde_json::Value;

use crate::transformer::files::{excerpt, file_in, read_json};
use crate::transformer::layers::Pooling;
use crate::{Result, ensure, error};

const MAX_SIZE: usize = 1 << 24;
const MAX_MODULES: usize = 16;

/// Each mode with its name, and the flag that stood for it before version 6, in the order in which flags are joined.
const POOLING_MODES: [(Pooling, &str, &str); 6] = [
    (Pooling::First, "cls", "pooling_mode_cls_token"),
    (Pooling::Max, "max", "pooling_mode_max_tokens"),
    (Pooling::Mean, "mean", "pooling_mode_mean_tokens"),
    (Pooling::MeanSqrt, "mean_sqrt_len_tokens", "pooling_mode_mean_sqrt_len_tokens"),
    (Pooling::WeightedMean, "weightedmean", "pooling_mode_weightedmean_tokens"),
    (Pooling::Last, "lasttoken", "pooling_mode_lasttoken"),
];

/// A JSON object whose errors name its file and the field.
pub struct Settings {
    pub path: PathBuf,
    fields: Value,
}

impl Settings {
    pub fn read(folder: &Path, name: &str) -> Result<Self> {
        let path = file_in(folder, name);
        let fields = read_json(&path)?;
        ensure!(fields.is_object(), CorruptFile, "{} must hold a JSON object", path.display());
        Ok(Self { path, fields })
    }

    /// Like [`Self::read`], but a missing file has no fields.
    pub fn read_optional(folder: &Path, name: &str) -> Result<Self> {
        let path = file_in(folder, name);
        if path.symlink_metadata().is_ok() { Self::read(folder, name) } else { Ok(Self { path, fields: Value::Null }) }
    }

    /// The object in the field `key`. Anything else has no fields.
    pub fn part(&self, key: &str) -> Self {
        Self { path: self.path.clone(), fields: self.fields[key].clone() }
    }

    pub fn keys(&self) -> impl Iterator<Item = &str> {
        self.fields.as_object().into_iter().flat_map(|fields| fields.keys().map(String::as_str))
    }

    pub fn is_empty(&self) -> bool {
        self.keys().next().is_none()
    }

    /// The field `key`, unless it is missing or null.
    pub fn get<T: DeserializeOwned>(&self, key: &str) -> Result<Option<T>> {
        serde_json::from_value(self.fields[key].clone())
            .map_err(|cause| error!(CorruptFile, "{}: {key}: {}", self.path.display(), excerpt(&cause.to_string())))
    }

    /// A whole number that has to be there.
    pub fn size(&self, key: &str) -> Result<usize> {
        let size = self.get::<f64>(key)?.filter(|size| size.fract() == 0.0 && (1.0..=MAX_SIZE as f64).contains(size));
        let path = self.path.display();
        size.map(|size| size as usize).ok_or_else(|| error!(CorruptFile, "{path}: {key} must be from 1 to {MAX_SIZE}"))
    }

    /// The modes in a pooling module's settings.
    pub fn pooling(&self) -> Result<Vec<Pooling>> {
        let names = match self.fields["pooling_mode"].as_str() {
            Some(name) => Some(vec![name.to_owned()]),
            None => self.get::<Vec<String>>("pooling_mode")?,
        };
        let mut modes = Vec::new();
        for name in names.iter().flatten() {
            let mode = POOLING_MODES.iter().find(|(_, known, _)| known == name);
            let unknown = || error!(Unsupported, "{}: unknown pooling mode {}", self.path.display(), excerpt(name));
            modes.push(mode.ok_or_else(unknown)?.0);
        }
        for (mode, _, flag) in POOLING_MODES {
            if names.is_none() && self.get(flag)?.unwrap_or(false) {
                modes.push(mode);
            }
        }
        if names.is_none() && modes.is_empty() {
            modes.push(Pooling::Mean);
        }
        let (path, limit) = (self.path.display(), POOLING_MODES.len());
        ensure!((1..=limit).contains(&modes.len()), CorruptFile, "{path} must name 1 to {limit} pooling modes");
        Ok(modes)
    }
}

/// An entry of `modules.json`.
pub struct Module {
    /// The class, such as `Pooling`.
    pub kind: String,
    pub folder: PathBuf,
}

/// The modules of a checkpoint in order, or none if it is a bare model.
pub fn read_modules(folder: &Path) -> Result<Vec<Module>> {
    #[derive(serde::Deserialize)]
    struct Entry {
        path: PathBuf,
        r#type: String,
    }
    let file = file_in(folder, "modules.json");
    if file.symlink_metadata().is_err() {
        return Ok(Vec::new());
    }
    let name = file.display();
    let entries: Vec<Entry> = serde_json::from_value(read_json(&file)?)
        .map_err(|cause| error!(CorruptFile, "{name}: {}", excerpt(&cause.to_string())))?;
    ensure!((1..=MAX_MODULES).contains(&entries.len()), CorruptFile, "{name} must list 1 to {MAX_MODULES} modules");
    let to_module = |Entry { path, r#type }| {
        let is_inside = path.components().all(|part| matches!(part, Component::Normal(_) | Component::CurDir));
        ensure!(is_inside, CorruptFile, "{name}: {} is outside the checkpoint", excerpt(&path.to_string_lossy()));
        let class = r#type.strip_prefix("sentence_transformers.").and_then(|rest| rest.rsplit('.').next());
        Ok(Module { kind: excerpt(class.unwrap_or(&r#type)), folder: folder.join(path) })
    };
    entries.into_iter().map(to_module).collect()
}

/// Where the model itself is. Old checkpoints keep it in the folder of their first module.
pub fn model_folder(path: &Path) -> Result<PathBuf> {
    let first = if path.is_dir() { read_modules(path)?.into_iter().next() } else { None };
    Ok(first
        .filter(|module| module.kind == "Transformer" && module.folder != path)
        .map_or(path.to_owned(), |module| module.folder))
}

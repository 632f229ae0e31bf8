//! Keeps a model's packed matrices and tables in a file, which later loads and other processes map.

use std::fs::{self, File, TryLockError};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use serde_json::json;

use super::assemble::{WeightSource, assemble, packed_form};
use super::checkpoint::Origin;
use crate::tensor::{Compute, DType, MatrixShape, PACKED_LAYOUT_VERSION, PackedMatrix, Quantize, RowTable};
use crate::transformer::files::TensorFiles;
use crate::transformer::files::weight_file::{Layout, WeightFile, with_suffix};
use crate::transformer::layers::{Part, Weight, Weights};
use crate::transformer::models::stack::Blueprint;
use crate::{Result, ensure};

/// How often, and how many times, a load looks whether another has finished writing. Then it writes for itself.
const POLL: Duration = Duration::from_millis(50);
const POLLS: usize = 2400;

/// Weights, the file that they are mapped from, and why there is none if one was asked for.
pub(super) type Assembled = (Weights, Option<WeightFile>, Option<String>);

/// The place of one checkpoint, at one precision, in a cache.
pub(super) struct WeightCache<'a> {
    blueprint: &'a Blueprint,
    source: &'a dyn WeightSource,
    quantize: Option<Quantize>,
    path: PathBuf,
    /// A file of the checkpoint.
    original: PathBuf,
    layout: Arc<Layout>,
    /// For each part that is packed, its shape and its run in the file.
    places: Vec<Option<(MatrixShape, usize)>>,
}

impl<'a> WeightCache<'a> {
    pub fn new(
        folder: &Path,
        (origin, files): (&Origin, &TensorFiles),
        blueprint: &'a Blueprint,
        source: &'a dyn WeightSource,
        quantize: Option<Quantize>,
    ) -> Result<Self> {
        let (mut lens, mut places) = (Vec::new(), Vec::new());
        for index in 0..blueprint.parts.len() {
            let form = packed_form(blueprint, index, source.dtype(index), quantize);
            places.push(form.map(|(shape, _)| (shape, lens.len())));
            lens.extend(form.map(|(_, len)| len));
        }
        // The config says how tensors are cut into parts.
        let (model, config) = match origin {
            Origin::Gguf(gguf) => (gguf.path(), String::new()),
            Origin::Folder { folder, config } => (folder.as_path(), config.to_string()),
        };
        let model = std::path::absolute(model).unwrap_or_else(|_| model.to_owned());
        let precision = quantize.map_or("stored".into(), |quantize| format!("{quantize:?}").to_lowercase());
        let description = json!({
            "source": model.to_string_lossy(),
            "precision": precision,
            "version": env!("CARGO_PKG_VERSION"),
            "layout": PACKED_LAYOUT_VERSION,
            "parts": crc32fast::hash(format!("{config}{places:?}{lens:?}").as_bytes()),
            "files": files.fingerprint()?,
        });
        // A stale file has the same name, and so is replaced.
        let name = format!("{:08x}-{precision}.weights", crc32fast::hash(model.as_os_str().as_encoded_bytes()));
        let original = files.paths().next().unwrap_or(&model).to_owned();
        let layout = Arc::new(Layout::new(&description, &lens));
        Ok(Self { blueprint, source, quantize, path: folder.join(name), original, layout, places })
    }

    /// Maps the weights, after packing and writing them if need be. `progress` is as for [`assemble`], and `is_sound`
    /// says whether the checkpoint was read as it is.
    pub fn load(
        &self,
        compute: &Compute,
        progress: &dyn Fn(u64) -> bool,
        is_sound: &dyn Fn() -> Result<()>,
    ) -> Result<Assembled> {
        let open = |done| WeightFile::open(&self.path, &self.layout, compute, &|| progress(done));
        if let Some(file) = open(0) {
            return self.mapped(file, compute, progress);
        }
        let _turn = self.await_turn(&|| progress(0))?;
        // Another load may have written it meanwhile.
        if let Some(file) = open(0) {
            return self.mapped(file, compute, progress);
        }
        let weights = assemble(self.blueprint, self.source, self.quantize, compute, progress)?;
        is_sound()?;
        let runs = weights.0.iter().filter_map(|weight| match weight {
            Weight::Linear(linear) => Some(linear.weight.packed()),
            Weight::Table(table) => Some(table.stored()),
            Weight::Norm(_) | Weight::Values(_) => None,
        });
        let (runs, total): (Vec<_>, _) = (runs.collect(), weights.bytes() as u64);
        let written = self.layout.write(&self.path, &self.original, &runs, compute, &|| progress(total));
        let file = written.as_ref().ok().and_then(|()| open(total));
        ensure!(progress(total), Disposed, "loading was cancelled");
        let Some(file) = file else {
            let cause = written.err().map_or("it changed at once".into(), |cause| cause.to_string());
            let warning = format!("weightCache is not used: cannot write {}: {cause}", self.path.display());
            return Ok((weights, None, Some(warning)));
        };
        drop(weights);
        self.mapped(file, compute, &|_| true)
    }

    fn mapped(&self, file: WeightFile, compute: &Compute, progress: &dyn Fn(u64) -> bool) -> Result<Assembled> {
        let weights = assemble(self.blueprint, &Mapped { cache: self, file: &file }, self.quantize, compute, progress)?;
        Ok((weights, Some(file), None))
    }

    /// Waits for other writers, so that replicas that start together pack once. Writing is safe without the lock too.
    fn await_turn(&self, keep_going: &dyn Fn() -> bool) -> Result<Option<File>> {
        let Some((folder, name)) = self.path.parent().zip(self.path.file_name()) else { return Ok(None) };
        let opened = fs::create_dir_all(folder).and_then(|()| {
            File::options().create(true).write(true).truncate(false).open(with_suffix(&self.path, ".lock"))
        });
        let Ok(lock) = opened else { return Ok(None) };
        for _ in 0..POLLS {
            match lock.try_lock() {
                Err(TryLockError::WouldBlock) => std::thread::sleep(POLL),
                Err(TryLockError::Error(_)) => break,
                Ok(()) => {
                    // What a writer that was killed has left.
                    for entry in folder.read_dir().into_iter().flatten().flatten() {
                        let found = entry.file_name();
                        let found = found.as_encoded_bytes();
                        if found.starts_with(name.as_encoded_bytes()) && found.ends_with(b".partial") {
                            drop(fs::remove_file(entry.path()));
                        }
                    }
                    return Ok(Some(lock));
                }
            }
            ensure!(keep_going(), Disposed, "loading was cancelled");
        }
        Ok(None)
    }
}

/// Takes what is packed from the cache, and the small rest from the checkpoint.
struct Mapped<'a> {
    cache: &'a WeightCache<'a>,
    file: &'a WeightFile,
}

impl Mapped<'_> {
    fn place(&self, index: usize) -> (MatrixShape, usize) {
        self.cache.places[index].expect("each matrix and table has a run")
    }
}

impl WeightSource for Mapped<'_> {
    fn dtype(&self, index: usize) -> DType {
        self.cache.source.dtype(index)
    }

    fn matrix(&self, index: usize, _: &Part, _: &Compute, _: Option<Quantize>) -> Result<PackedMatrix> {
        let (shape, run) = self.place(index);
        PackedMatrix::over(shape, self.file.run(run)?)
    }

    fn table(&self, index: usize, _: &Part, _: &Compute) -> Result<RowTable> {
        let (shape, run) = self.place(index);
        RowTable::over(shape, self.file.run(run)?)
    }

    fn values(&self, index: usize, part: &Part) -> Result<Vec<f32>> {
        self.cache.source.values(index, part)
    }

    fn bias(&self, index: usize) -> Result<Option<Vec<f32>>> {
        self.cache.source.bias(index)
    }
}

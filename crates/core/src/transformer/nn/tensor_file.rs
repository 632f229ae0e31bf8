//! Named tensors in safetensors files.

use std::fs::{self, File};
use std::path::Path;

use safetensors::Dtype;
use safetensors::tensor::TensorView;

use crate::tensor::dense::element_count;
use crate::tensor::{DenseTensor, Storage};
use crate::transformer::files::TensorFiles;
use crate::transformer::memory::ensure_fits;
use crate::{Result, ensure, error};

/// All tensors of a file, or of a model's folder, in f32 and by name.
pub fn load_safetensors(path: &Path) -> Result<Vec<(String, DenseTensor)>> {
    let files = if path.is_dir() { TensorFiles::open_folder(path) } else { TensorFiles::open_file(path) }?;
    let mut names: Vec<_> = files.names().collect();
    names.sort_unstable();
    let mut bytes = 0;
    for name in &names {
        bytes += (element_count(name, files.shape(name)?)? * size_of::<f32>()) as u64;
    }
    ensure_fits(bytes, &format!("{} in f32", path.display()))?;
    let read = |name: &str| {
        let (shape, values) = files.tensor(name)?;
        Ok((name.to_owned(), DenseTensor::new(values, &shape)?))
    };
    names.into_iter().map(read).collect()
}

/// Writes tensors in f32. An old file is replaced only once the new one is whole.
pub fn save_safetensors(path: &Path, tensors: &[(String, DenseTensor<impl Storage>)]) -> Result<()> {
    let failed = |cause: &dyn std::fmt::Display| error!(InvalidArgument, "cannot write {}: {cause}", path.display());
    let mut views = Vec::new();
    for (name, tensor) in tensors {
        ensure!(name != "__metadata__", InvalidArgument, "safetensors reserves the name __metadata__");
        let view = TensorView::new(Dtype::F32, tensor.shape().to_vec(), bytemuck::cast_slice(tensor.data()));
        views.push((name.as_str(), view.map_err(|cause| failed(&cause))?));
    }
    // The library renames a private temporary file into place. Touching the target first shows which permissions an
    // ordinary write would leave, and where a link leads.
    let existed = path.exists();
    ensure!(!existed || path.is_file(), InvalidArgument, "cannot write {}: it is not a regular file", path.display());
    let touched = File::options().append(true).create(true).open(path).and_then(|file| file.metadata());
    let permissions = touched.map_err(|cause| failed(&cause))?.permissions();
    let target = path.canonicalize().map_err(|cause| failed(&cause))?;
    // `transformers` asks for this entry.
    let metadata = [("format".to_owned(), "pt".to_owned())].into();
    if let Err(cause) = safetensors::serialize_to_file(views, Some(metadata), &target) {
        if !existed {
            fs::remove_file(&target).ok();
        }
        return Err(failed(&cause));
    }
    // Some file systems have no permissions, and the data is safe by now.
    fs::set_permissions(&target, permissions).ok();
    Ok(())
}

//! Statistics that are worked out once and shared by all runs.

use std::fs::{self, File, TryLockError};
use std::path::Path;
use std::time::Duration;

use anyhow::Result;

use super::npz;
use super::statistics::Statistics;
use crate::support::{self, note, warn};

const POLL: Duration = Duration::from_millis(100);

/// The statistics at `path`, computed and left there if it holds no valid ones. They are stored
/// exactly, so the cache never changes a result. `check` can end a wait for another process.
pub fn get_or_compute(
    path: &Path,
    dims: usize,
    check: &dyn Fn() -> Result<()>,
    compute: impl FnOnce() -> Result<Statistics>,
) -> Result<Statistics> {
    let cached = || npz::read(path).ok().filter(|statistics| statistics.dims() == dims);
    if let Some(statistics) = cached() {
        return Ok(statistics);
    }
    let _lock = lock(path, check)?;
    if let Some(statistics) = cached() {
        return Ok(statistics);
    }
    let statistics = compute()?;
    if let Err(error) = npz::write(path, &statistics) {
        warn(format_args!(
            "the real images' statistics are not cached ({error:#}); set FLEXTRAIN_CACHE to a \
             folder that can be written"
        ));
    }
    Ok(statistics)
}

/// The lock only spares the runs of a sweep the same work. Where there is none to be had, each still
/// puts a whole file in place.
fn lock(path: &Path, check: &dyn Fn() -> Result<()>) -> Result<Option<File>> {
    let folder = path.parent().map_or(Ok(()), fs::create_dir_all);
    let Ok(file) = folder.and_then(|()| support::lock::open(&path.with_extension("lock"))) else {
        return Ok(None);
    };
    let taken = || matches!(file.try_lock(), Err(TryLockError::WouldBlock));
    if taken() {
        note("waiting for another run to measure the real images");
        while taken() {
            check()?;
            std::thread::sleep(POLL);
        }
    }
    Ok(Some(file))
}

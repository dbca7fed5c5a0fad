//! Times one use of the library, and prints the seconds. `scripts/benchmark.py --features` runs it.
//!
//! ```text
//! time_library cast FORMAT VALUES
//! time_library matmul SETTINGS SIZE
//! time_library step|evaluate SETTINGS
//! time_library run SETTINGS FOLDER
//! ```
//!
//! The settings are the text of a config.

use std::error::Error;
use std::path::Path;
use std::time::Instant;

use flextrain::{Existing, Matrix, Monitor, Multiplier, Run, Settings, Trainer};

/// Quick work is repeated for at least so many seconds.
const LEAST_SECONDS: f64 = 0.2;

fn values(count: usize) -> Vec<f32> {
    (0..count).map(|index| (index as f32).sin()).collect()
}

/// The mean time of the `work`, after it has been done once.
fn seconds<T>(mut work: impl FnMut() -> flextrain::Result<T>) -> flextrain::Result<f64> {
    work()?;
    let started = Instant::now();
    let mut repeats = 0.0;
    while started.elapsed().as_secs_f64() < LEAST_SECONDS {
        work()?;
        repeats += 1.0;
    }
    Ok(started.elapsed().as_secs_f64() / repeats)
}

fn main() -> Result<(), Box<dyn Error>> {
    let arguments = Vec::from_iter(std::env::args().skip(1));
    let monitor = &Monitor::default();
    let time = match Vec::from_iter(arguments.iter().map(String::as_str))[..] {
        ["cast", format, count] => {
            let format = format.parse()?;
            let tensor = values(count.parse()?);
            seconds(|| flextrain::cast(&tensor, format))?
        }
        ["matmul", settings, size] => {
            let size = size.parse()?;
            let matrix = Matrix::new(size, size, values(size * size))?;
            let multiplier = Multiplier::new(Settings::parse(settings)?)?;
            seconds(|| multiplier.multiply(matrix.clone(), matrix.clone(), None))?
        }
        ["step", settings] => {
            let mut trainer = Trainer::new(Settings::parse(settings)?, monitor)?;
            trainer.step()?;
            seconds(|| trainer.step())?
        }
        ["evaluate", settings] => {
            let started = Instant::now();
            Trainer::new(Settings::parse(settings)?, monitor)?.evaluate()?;
            started.elapsed().as_secs_f64()
        }
        ["run", settings, folder] => {
            let started = Instant::now();
            Run::new(Settings::parse(settings)?, Some(Path::new(folder)), Existing::Overwrite, monitor)?
                .train()?;
            started.elapsed().as_secs_f64()
        }
        _ => return Err("the first lines of this example list its arguments".into()),
    };
    println!("{time}");
    Ok(())
}

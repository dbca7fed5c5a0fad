//! Fuzzes the target that `FUZZ_TARGET` names, or lists the targets if it is not set.
//!
//! One binary serves all the targets, because linking flextrain takes longer than compiling a target.
#![no_main]

use std::path::Path;
use std::sync::LazyLock;
use std::{env, fs, panic, process};

use flextrain::fuzzing::{TARGETS, Target};

static TARGET: LazyLock<&Target> = LazyLock::new(|| {
    let Ok(name) = env::var("FUZZ_TARGET") else {
        TARGETS.iter().for_each(|target| println!("{}", target.name));
        process::exit(0);
    };
    TARGETS.iter().find(|target| target.name == name).unwrap_or_else(|| {
        let names: Vec<_> = TARGETS.iter().map(|target| target.name).collect();
        eprintln!("error: there is no target `{name}`; the targets are {}", names.join(", "));
        process::exit(2);
    })
});

/// libFuzzer's hook aborts at any panic, but flextrain turns those of the Arrow and image crates into errors.
/// A dependency's panic is therefore left to unwind, and still fails the target if nothing catches it.
fn let_dependencies_unwind() {
    let abort = panic::take_hook();
    panic::set_hook(Box::new(move |panic| {
        let is_in_dependency = panic.location().is_some_and(|place| place.file().contains("/registry/src/"));
        if !is_in_dependency {
            abort(panic);
        } else if env::var_os("RUST_BACKTRACE").is_some() {
            eprintln!("{panic}");
        }
    }));
}

/// Makes the seeds, and writes them to the folder `FUZZ_SEEDS` if that is set.
fn prepare() {
    let_dependencies_unwind();
    let seeds = (TARGET.seeds)().expect("the seeds can be made");
    let Some(folder) = env::var_os("FUZZ_SEEDS") else { return };
    for (number, seed) in seeds.iter().enumerate() {
        let path = Path::new(&folder).join(format!("seed-{number}"));
        fs::write(path, seed).expect("the seeds can be written");
    }
}

libfuzzer_sys::fuzz_target!(init: prepare(), |input: &[u8]| {
    // An error is the right answer to most inputs. Formatting it runs the code that makes its message.
    if let Err(error) = (TARGET.parse)(input) {
        std::hint::black_box(format!("{error:#}"));
    }
});

//! What `mpirun` or `srun` tells a process through its environment.

use std::env;

/// A process that is one of several.
#[derive(Clone, Copy)]
pub struct Launched {
    pub count: usize,
}

/// Open MPI's, then that of MPICH and Intel MPI, then Slurm's.
const COUNT_VARIABLES: [&str; 3] = ["OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS"];

fn number(variable: &str) -> Option<usize> {
    env::var(variable).ok()?.parse().ok()
}

pub fn launched_ranks() -> Option<Launched> {
    let count = COUNT_VARIABLES.into_iter().find_map(number)?;
    (count > 1).then_some(Launched { count })
}

/// Launchers also start separate runs, each with flags of its own, and those need no MPI. So this is an error only
/// where Open MPI says that all ranks have this very command, and a note otherwise.
#[cfg(not(feature = "mpi"))]
pub fn explain_lack_of_mpi(Launched { count }: Launched) -> anyhow::Result<()> {
    use std::path::PathBuf;

    let file_name = |path: Option<std::ffi::OsString>| Some(PathBuf::from(path?).file_name()?.to_owned());
    let launched_program = file_name(env::var_os("OMPI_COMMAND"));
    let is_one_command = number("OMPI_COMM_WORLD_SIZE").is_some()
        && number("OMPI_NUM_APP_CTX").unwrap_or(1) == 1
        && (launched_program.is_none() || launched_program == file_name(env::args_os().next()));
    let advice = "To divide one run among ranks, build with `cargo install --locked --path . --features mpi`";
    if is_one_command {
        let message = format!("started as {count} ranks, but this binary has no MPI. {advice}");
        return Err(crate::support::error::usage(message));
    }
    crate::support::note(format_args!(
        "note: this binary has no MPI, so each of the {count} ranks makes a run of its own. {advice}"
    ));
    Ok(())
}

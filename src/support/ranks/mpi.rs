//! The system's MPI as a [`Transport`]. Nothing else in flextrain calls it.

use std::sync::{Mutex, PoisonError};

use anyhow::{Context, Result, ensure};
use mpi::datatype::{Partition, PartitionMut};
use mpi::environment::Universe;
use mpi::topology::SimpleCommunicator;
use mpi::traits::{Communicator, CommunicatorCollectives};
use mpi::{Count, Threading};

use super::launcher::Launched;
use super::{Ranks, Transport};
use crate::support::error::usage;

/// Dropping the universe finalizes MPI, which waits for all ranks. A rank that panics never drops it, so its launcher
/// sees a failure and ends the others.
struct Mpi(Mutex<Option<Universe>>);

pub fn connect(launched: Launched) -> Result<Ranks> {
    // A run's exchanges come from one of its worker threads, one at a time.
    let (universe, threading) =
        mpi::initialize_with_threading(Threading::Serialized).context("MPI has been started already")?;
    ensure!(
        threading >= Threading::Serialized,
        "this MPI cannot be called from a second thread; use one that can"
    );
    let world = universe.world();
    let index = world.rank() as usize;
    let count = world.size() as usize;
    ensure!(
        count == launched.count,
        usage(format!(
            "{} ranks were started, but MPI joins {count}: use the launcher of the MPI that flextrain was built with, \
             or `srun --mpi=pmix`",
            launched.count
        ))
    );
    Ok(Ranks::new(Some(Box::new(Mpi(Mutex::new(Some(universe))))), index, count))
}

/// The lengths of parts that follow one another, and where each begins.
fn layout(lens: impl IntoIterator<Item = usize>) -> (Vec<Count>, Vec<Count>) {
    let mut end = 0;
    let place = |len: usize| {
        let start = end;
        end += len;
        (len as Count, start as Count)
    };
    lens.into_iter().map(place).unzip()
}

impl Transport for Mpi {
    fn all_gather(&self, own: &[u8], lens: &[usize], all: &mut [u8]) {
        let world = SimpleCommunicator::world();
        if lens.iter().all(|&len| len == own.len()) {
            return world.all_gather_into(own, all);
        }
        let (counts, starts) = layout(lens.iter().copied());
        world.all_gather_varcount_into(own, &mut PartitionMut::new(all, counts, starts));
    }

    fn all_to_all(&self, own: &[u8], lens: &[usize], received: &mut [u8]) {
        let (counts, starts) = layout(lens.iter().copied());
        let sent = Partition::new(own, counts, starts);
        let (counts, starts) = layout(std::iter::repeat_n(received.len() / lens.len(), lens.len()));
        SimpleCommunicator::world()
            .all_to_all_varcount_into(&sent, &mut PartitionMut::new(received, counts, starts));
    }

    fn close(&self) {
        self.0.lock().unwrap_or_else(PoisonError::into_inner).take();
    }
}

//! Ranks that are threads of one process, so that tests of a divided run need no MPI.

use std::sync::{Arc, Barrier, Mutex};

use super::{Ranks, Transport};

struct Mailboxes {
    /// What each rank has posted for the present exchange.
    messages: Mutex<Vec<Vec<u8>>>,
    barrier: Barrier,
}

struct Thread {
    mailboxes: Arc<Mailboxes>,
    index: usize,
}

impl Thread {
    fn exchange(&self, own: &[u8]) -> Vec<Vec<u8>> {
        self.mailboxes.messages.lock().unwrap()[self.index] = own.to_vec();
        self.mailboxes.barrier.wait();
        let messages = self.mailboxes.messages.lock().unwrap().clone();
        self.mailboxes.barrier.wait();
        messages
    }
}

impl Transport for Thread {
    fn all_gather(&self, own: &[u8], _: &[usize], all: &mut [u8]) {
        all.copy_from_slice(&self.exchange(own).concat());
    }

    fn all_to_all(&self, own: &[u8], lens: &[usize], received: &mut [u8]) {
        let start: usize = lens[..self.index].iter().sum();
        let messages = self.exchange(own);
        let parts = Vec::from_iter(messages.iter().map(|message| &message[start..][..lens[self.index]]));
        received.copy_from_slice(&parts.concat());
    }

    fn close(&self) {}
}

/// Runs `work` as each of `count` ranks, and lists their answers.
pub fn run<T: Send>(count: usize, work: impl Fn(&Ranks) -> T + Sync) -> Vec<T> {
    let mailboxes =
        Arc::new(Mailboxes { messages: Mutex::new(vec![Vec::new(); count]), barrier: Barrier::new(count) });
    std::thread::scope(|scope| {
        let start = |index| {
            let ranks =
                Ranks::new(Some(Box::new(Thread { mailboxes: mailboxes.clone(), index })), index, count);
            let work = &work;
            // In a shared pool, one rank's wait could hold up the thread that another's tasks need.
            let pool = rayon::ThreadPoolBuilder::new().num_threads(1).stack_size(16 << 20).build().unwrap();
            scope.spawn(move || pool.install(|| work(&ranks)))
        };
        Vec::from_iter((0..count).map(start)).into_iter().map(|thread| thread.join().unwrap()).collect()
    })
}

#[test]
fn sums_are_taken_in_the_order_of_the_ranks() {
    let terms = [1e8f32, -1e8, 1.0];
    let sums =
        run(3, |ranks| ranks.sum(&[terms[ranks.index()], ranks.index() as f32], |sum| 2.0 * sum).unwrap());
    assert_eq!(sums, [[2.0, 6.0]; 3]);
}

#[test]
fn one_failure_ends_all_ranks_with_its_message_and_status() {
    use crate::support::error::{exit_status, usage};

    let endings = run(3, |ranks| {
        let outcome = if ranks.index() == 2 { Err(usage("no data")) } else { ranks.gather(&[1u8]).map(drop) };
        let error = ranks.conclude(outcome).unwrap_err();
        (error.to_string(), ranks.leave(exit_status(&error)))
    });
    assert_eq!(endings[0], ("on rank 2: no data".into(), 2));
    assert_eq!(endings.iter().map(|ending| ending.1).collect::<Vec<_>>(), [2; 3]);
}

//! Dividing work among threads. The thread count never changes a bit of a result: a sum is either exact, or cut where
//! `engine::order` says.

use std::ops::Range;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use rayon::prelude::*;

/// A kernel is cut into at most about this many tasks: two each for 32 cores.
pub const MOST_TASKS: usize = 64;

/// How many tasks to cut a kernel into. Each has a cost of its own, and a few for each thread let all finish together.
pub fn tasks() -> usize {
    const TASKS_PER_THREAD: usize = 8;
    (TASKS_PER_THREAD * rayon::current_num_threads()).min(MOST_TASKS)
}

static SHARED_NANOSECONDS: AtomicU64 = AtomicU64::new(0);
static DEPTH: AtomicU64 = AtomicU64::new(0);

/// How long this process has spent in work that was cut into tasks.
pub fn shared_time() -> Duration {
    Duration::from_nanos(SHARED_NANOSECONDS.load(Ordering::Relaxed))
}

/// Runs `work`, which divides itself among threads, and adds its duration to [`shared_time`].
pub fn shared<T>(work: impl FnOnce() -> T) -> T {
    let started = (DEPTH.fetch_add(1, Ordering::Relaxed) == 0).then(Instant::now);
    let result = work();
    DEPTH.fetch_sub(1, Ordering::Relaxed);
    if let Some(started) = started {
        SHARED_NANOSECONDS.fetch_add(started.elapsed().as_nanos() as u64, Ordering::Relaxed);
    }
    result
}

/// Runs `work` while the pool's other threads keep looking for tasks. A step starts hundreds of
/// kernels, and waking a sleeping thread takes about as long as a small one.
pub fn with_threads_awake<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    /// Lets the others go even if `work` panics.
    struct Release<'a>(&'a AtomicBool);
    impl Drop for Release<'_> {
        fn drop(&mut self) {
            self.0.store(true, Ordering::Relaxed);
        }
    }
    let own = rayon::current_thread_index().unwrap_or(0);
    let work = Mutex::new(Some(work));
    let awake = AtomicUsize::new(1);
    let released = AtomicBool::new(false);
    let results = rayon::broadcast(|thread| {
        if thread.index() == own {
            let _release = Release(&released);
            // A thread that came late could begin its wait in the middle of a task, and never finish that.
            while awake.load(Ordering::Acquire) < thread.num_threads() {
                std::thread::yield_now();
            }
            return work.lock().ok()?.take().map(|work| work());
        }
        awake.fetch_add(1, Ordering::Release);
        while !released.load(Ordering::Relaxed) {
            if rayon::yield_now() != Some(rayon::Yield::Executed) {
                std::thread::yield_now();
            }
        }
        None
    });
    results.into_iter().flatten().next().expect("one thread has done the work")
}

/// Runs tasks `0..count`, at least one, and joins their answers along a fixed tree.
pub fn reduce<T: Send>(count: usize, task: &(dyn Fn(usize) -> T + Sync), join: fn(T, T) -> T) -> T {
    fn tree<T: Send>(range: Range<usize>, task: &(dyn Fn(usize) -> T + Sync), join: fn(T, T) -> T) -> T {
        if range.len() <= 1 {
            return task(range.start);
        }
        let middle = range.start.midpoint(range.end);
        let (left, right) =
            rayon::join(|| tree(range.start..middle, task, join), || tree(middle..range.end, task, join));
        join(left, right)
    }
    if count <= 1 { task(0) } else { shared(|| tree(0..count, task, join)) }
}

/// Runs tasks `0..count` and lists their answers.
pub fn collect<T: Send>(count: usize, task: &(dyn Fn(usize) -> T + Sync)) -> Vec<T> {
    if count <= 1 {
        (0..count).map(task).collect()
    } else {
        shared(|| (0..count).into_par_iter().map(task).collect())
    }
}

/// Part `index` when `0..len` is cut into `parts` nearly equal ones.
pub fn share(index: usize, parts: usize, len: usize) -> Range<usize> {
    index * len / parts..(index + 1) * len / parts
}

/// Part `index` when `0..len` is cut into parts of `size`.
pub fn block(index: usize, size: usize, len: usize) -> Range<usize> {
    (index * size).min(len)..((index + 1) * size).min(len)
}

#[test]
fn short_steps_on_crowded_threads_all_end() {
    let sum = || reduce(16, &|task| task, |left, right| left + right);
    for threads in [1, 2, 5] {
        let pool = rayon::ThreadPoolBuilder::new().num_threads(threads).build().unwrap();
        pool.install(|| (0..300).for_each(|_| assert_eq!(with_threads_awake(|| sum() + sum()), 240)));
    }
}

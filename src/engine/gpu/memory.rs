//! The device's memory. It is asked of the driver once, and handed from one step's tensors to the next's.
//!
//! A region goes back to its pool when its last holder drops it. A queued job holds its regions until it has its place
//! in the stream, so whatever takes a region next comes later in the stream too.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use anyhow::Result;
use rustc_hash::FxHashMap;

use super::device::{Device, Span};

/// Every region begins at a multiple of this, and may be read up to one.
const ALIGNMENT: usize = 16;
/// Reports and sums are cut from *pages* of this many zeros, so that few calls clear them and few copy them back.
const PAGE_BYTES: usize = 1 << 20;

/// Sizes are rounded up by at most an eighth, so that tensors of nearly one size share their memory.
fn rounded(len: usize) -> usize {
    len.max(1).next_multiple_of((len.next_power_of_two() / 16).max(256))
}

/// The unused allocations of one size.
#[derive(Default)]
struct Shelf {
    addresses: Vec<u64>,
    /// The fewest that it has had since the last trimming. So many were never needed.
    fewest: usize,
}

#[derive(Default)]
struct Pool {
    shelves: FxHashMap<usize, Shelf>,
    /// Pages that nothing holds any more, and that are no longer zero.
    spent_pages: Vec<Span>,
    used_bytes: usize,
    peak_bytes: usize,
}

#[derive(Clone, Default)]
struct SharedPool(Arc<Mutex<Pool>>);

impl SharedPool {
    fn lock(&self) -> MutexGuard<'_, Pool> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

struct Page {
    span: Span,
    pool: SharedPool,
}

impl Drop for Page {
    fn drop(&mut self) {
        self.pool.lock().spent_pages.push(self.span);
    }
}

enum Owner {
    Pool(SharedPool),
    Page(Arc<Page>),
}

pub struct Region {
    pub span: Span,
    /// The [level](super::schedule) of the last job that writes it.
    written_at: AtomicU64,
    owner: Owner,
}

impl Region {
    pub fn address(&self) -> u64 {
        self.span.address
    }

    pub fn written_at(&self) -> u64 {
        self.written_at.load(Ordering::Relaxed)
    }

    pub fn mark_written(&self, level: u64) {
        self.written_at.store(level.max(self.written_at()), Ordering::Relaxed);
    }

    /// Where its page begins, or else where it does itself.
    pub fn allocation(&self) -> u64 {
        match &self.owner {
            Owner::Pool(_) => self.span.address,
            Owner::Page(page) => page.span.address,
        }
    }
}

impl Drop for Region {
    fn drop(&mut self) {
        if let Owner::Pool(pool) = &self.owner {
            let len = rounded(self.span.len);
            let mut pool = pool.lock();
            pool.used_bytes -= len;
            pool.shelves.entry(len).or_default().addresses.push(self.span.address);
        }
    }
}

#[derive(Default)]
pub struct Memory {
    pool: SharedPool,
    zeroed_pages: Vec<Span>,
    /// The page that is being cut up, and how much of it is gone.
    page: Option<(Arc<Page>, usize)>,
}

impl Memory {
    /// So many bytes of anything, unless the device has no room for them.
    pub fn allocate(&mut self, device: &mut dyn Device, len: usize) -> Result<Option<Arc<Region>>> {
        let mut pool = self.pool.lock();
        let shelf = pool.shelves.entry(rounded(len)).or_default();
        let unused = shelf.addresses.pop();
        shelf.fewest = shelf.fewest.min(shelf.addresses.len());
        let Some(address) =
            unused.map_or_else(|| device.allocate(rounded(len)), |address| Ok(Some(address)))?
        else {
            return Ok(None);
        };
        pool.used_bytes += rounded(len);
        pool.peak_bytes = pool.peak_bytes.max(pool.used_bytes);
        let owner = Owner::Pool(self.pool.clone());
        Ok(Some(Arc::new(Region { span: Span { address, len }, written_at: 0.into(), owner })))
    }

    /// The same, for zeros.
    pub fn allocate_zeros(&mut self, device: &mut dyn Device, len: usize) -> Result<Option<Arc<Region>>> {
        let (page, used) = match self.page.take().filter(|(page, used)| used + len <= page.span.len) {
            Some(current) => current,
            None => match self.zeroed_page(device, len)? {
                Some(span) => (Arc::new(Page { span, pool: self.pool.clone() }), 0),
                None => return Ok(None),
            },
        };
        let span = Span { address: page.span.address + used as u64, len };
        self.page = Some((page.clone(), used + len.next_multiple_of(ALIGNMENT)));
        Ok(Some(Arc::new(Region { span, written_at: 0.into(), owner: Owner::Page(page) })))
    }

    fn zeroed_page(&mut self, device: &mut dyn Device, least_len: usize) -> Result<Option<Span>> {
        if let Some(index) = self.zeroed_pages.iter().rposition(|page| page.len >= least_len) {
            return Ok(Some(self.zeroed_pages.remove(index)));
        }
        let len = least_len.next_multiple_of(PAGE_BYTES).max(PAGE_BYTES);
        let Some(address) = device.allocate(len)? else { return Ok(None) };
        device.zero(Span { address, len })?;
        self.pool.lock().used_bytes += len;
        Ok(Some(Span { address, len }))
    }

    /// Makes the spent pages ready again. Every job that used them must be in the stream.
    pub fn clear_pages(&mut self, device: &mut dyn Device) -> Result<()> {
        let spent = std::mem::take(&mut self.pool.lock().spent_pages);
        spent.iter().try_for_each(|&page| device.zero(page))?;
        self.zeroed_pages.extend(spent);
        Ok(())
    }

    /// Gives the driver back all unused allocations, or only those that were never needed since the last call. Every job
    /// that used them must be in the stream.
    pub fn trim(&mut self, device: &mut dyn Device, takes_all: bool) -> Result<()> {
        for shelf in self.pool.lock().shelves.values_mut() {
            let spare = if takes_all { shelf.addresses.len() } else { shelf.fewest };
            shelf.addresses.drain(..spare).try_for_each(|address| device.free(address))?;
            shelf.fewest = shelf.addresses.len();
        }
        Ok(())
    }

    /// What it holds but nothing uses.
    pub fn unused_bytes(&self) -> usize {
        self.pool.lock().shelves.iter().map(|(len, shelf)| len * shelf.addresses.len()).sum()
    }

    /// The most that was in use since the last call.
    pub fn take_peak_bytes(&mut self) -> usize {
        let mut pool = self.pool.lock();
        let used_bytes = pool.used_bytes;
        std::mem::replace(&mut pool.peak_bytes, used_bytes)
    }
}

//! The device's memory. It is asked of the driver once, and handed from one step's tensors to the next's.
//!
//! A region that its last holder drops may still be used by queued jobs. So it is handed out again only when every
//! [level](super::schedule) that was open then has its place in the stream. Whatever takes it next comes later there.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use anyhow::Result;
use rustc_hash::FxHashMap;

use super::device::{Device, Span};
use super::variables::Variable;

/// Every region begins at a multiple of this, and may be read up to one.
pub const ALIGNMENT: usize = 16;
/// Small regions of zeros are cut from *pages* of this many, so that few calls clear them and few copy them back.
const PAGE_BYTES: usize = 1 << 20;

/// What a new region is for, which says what it holds.
#[derive(Clone, Copy, PartialEq)]
pub enum Purpose {
    /// Anything.
    Tensor,
    /// Zeros, which a job puts back. Such memory needs no clearing, and stays in the chip's cache.
    Accumulator,
    /// Zeros, among others that the host will read.
    Answer,
    /// Zeros, among others that usually only kernels read.
    Sums,
}

/// Allocations of one class can take each other's place.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Class {
    len: usize,
    is_zero: bool,
}

impl Class {
    /// Sizes are rounded up by at most an eighth, so that tensors of nearly one size share their memory.
    fn of(len: usize, is_zero: bool) -> Self {
        Self { len: len.max(1).next_multiple_of((len.next_power_of_two() / 16).max(256)), is_zero }
    }
}

/// The unused allocations of one class.
#[derive(Default)]
struct Shelf {
    addresses: Vec<u64>,
    /// The fewest that it has had since the last trimming. So many were never needed.
    fewest: usize,
}

/// What nothing holds any more.
#[derive(Default)]
struct Dropped {
    allocations: Vec<(Class, u64)>,
    pages: Vec<Span>,
}

#[derive(Clone, Default)]
struct Bin(Arc<Mutex<Dropped>>);

impl Bin {
    fn lock(&self) -> MutexGuard<'_, Dropped> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

struct Page {
    span: Span,
    bin: Bin,
}

impl Drop for Page {
    fn drop(&mut self) {
        self.bin.lock().pages.push(self.span);
    }
}

enum Owner {
    Itself {
        bin: Bin,
        ends_as_zeros: AtomicBool,
    },
    Page(Arc<Page>),
    /// The caller, whose memory kernels only read.
    Caller,
}

pub struct Region {
    pub span: Span,
    /// The level of the last job that writes it.
    written_at: AtomicU64,
    /// That of its codes' scale, while launches are being recorded.
    variable: AtomicU32,
    owner: Owner,
}

impl Region {
    fn new(address: u64, len: usize, owner: Owner) -> Self {
        Self { span: Span { address, len }, written_at: 0.into(), variable: 0.into(), owner }
    }

    pub fn foreign(span: Span) -> Self {
        Self::new(span.address, span.len, Owner::Caller)
    }

    /// Some of its bytes, if it lies in a page.
    pub fn part(&self, offset: usize, len: usize) -> Option<Self> {
        let Owner::Page(page) = &self.owner else { return None };
        Some(Self::new(self.address() + offset as u64, len, Owner::Page(page.clone())))
    }

    pub fn variable(&self) -> Variable {
        self.variable.load(Ordering::Relaxed)
    }

    pub fn set_variable(&self, variable: Variable) {
        self.variable.store(variable, Ordering::Relaxed);
    }

    pub fn address(&self) -> u64 {
        self.span.address
    }

    pub fn written_at(&self) -> u64 {
        self.written_at.load(Ordering::Relaxed)
    }

    pub fn mark_written(&self, level: u64) {
        self.written_at.store(level.max(self.written_at()), Ordering::Relaxed);
    }

    /// Says of an accumulator that the job that clears it has been queued.
    pub fn mark_cleared(&self) {
        if let Owner::Itself { ends_as_zeros, .. } = &self.owner {
            ends_as_zeros.store(true, Ordering::Relaxed);
        }
    }

    /// Where its page begins, or else where it does itself.
    pub fn allocation(&self) -> u64 {
        match &self.owner {
            Owner::Itself { .. } | Owner::Caller => self.span.address,
            Owner::Page(page) => page.span.address,
        }
    }
}

impl Drop for Region {
    fn drop(&mut self) {
        if let Owner::Itself { bin, ends_as_zeros } = &mut self.owner {
            let class = Class::of(self.span.len, *ends_as_zeros.get_mut());
            bin.lock().allocations.push((class, self.span.address));
        }
    }
}

#[derive(Default)]
pub struct Memory {
    bin: Bin,
    /// Dropped allocations, each after the last level that may use it.
    retired: VecDeque<(u64, Class, u64)>,
    shelves: FxHashMap<Class, Shelf>,
    zeroed_pages: Vec<Span>,
    /// The pages that are being cut up into answers and into sums, and how much of each is gone.
    pages: [Option<(Arc<Page>, usize)>; 2],
    used_bytes: usize,
    peak_bytes: usize,
}

impl Memory {
    /// So many bytes, unless the device has no room for them.
    pub fn allocate(
        &mut self,
        device: &mut dyn Device,
        purpose: Purpose,
        len: usize,
    ) -> Result<Option<Region>> {
        let found = match purpose {
            Purpose::Tensor => self.take_from_shelf(device, Class::of(len, false))?,
            Purpose::Accumulator => self.take_from_shelf(device, Class::of(len, true))?,
            Purpose::Answer => self.cut_from_page(device, 0, len)?,
            Purpose::Sums => self.cut_from_page(device, 1, len)?,
        };
        self.peak_bytes = self.peak_bytes.max(self.used_bytes);
        Ok(found.map(|(address, owner)| Region::new(address, len, owner)))
    }

    fn take_from_shelf(&mut self, device: &mut dyn Device, class: Class) -> Result<Option<(u64, Owner)>> {
        let shelf = self.shelves.entry(class).or_default();
        let unused = shelf.addresses.pop();
        shelf.fewest = shelf.fewest.min(shelf.addresses.len());
        let Some(address) = unused.map_or_else(|| from_driver(device, class), |address| Ok(Some(address)))?
        else {
            return Ok(None);
        };
        self.used_bytes += class.len;
        Ok(Some((address, Owner::Itself { bin: self.bin.clone(), ends_as_zeros: false.into() })))
    }

    fn cut_from_page(
        &mut self,
        device: &mut dyn Device,
        which: usize,
        len: usize,
    ) -> Result<Option<(u64, Owner)>> {
        if self.pages[which].as_ref().is_none_or(|(page, used)| used + len > page.span.len) {
            let span = self.zeroed_page(device, len)?;
            self.pages[which] = span.map(|span| (Arc::new(Page { span, bin: self.bin.clone() }), 0));
        }
        Ok(self.pages[which].as_mut().map(|(page, used)| {
            let address = page.span.address + *used as u64;
            *used += len.next_multiple_of(ALIGNMENT);
            (address, Owner::Page(page.clone()))
        }))
    }

    fn zeroed_page(&mut self, device: &mut dyn Device, least_len: usize) -> Result<Option<Span>> {
        if let Some(index) = self.zeroed_pages.iter().rposition(|page| page.len >= least_len) {
            return Ok(Some(self.zeroed_pages.remove(index)));
        }
        let len = least_len.next_multiple_of(PAGE_BYTES).max(PAGE_BYTES);
        let Some(address) = from_driver(device, Class { len, is_zero: true })? else { return Ok(None) };
        self.used_bytes += len;
        Ok(Some(Span { address, len }))
    }

    /// Takes in what has been dropped. No level after this one may use it.
    pub fn retire(&mut self, last_open: u64) {
        let dropped = &mut self.bin.lock().allocations;
        self.retired.extend(dropped.drain(..).map(|(class, address)| (last_open, class, address)));
    }

    /// Makes it ready to be handed out again, as far as levels are closed.
    pub fn shelve(&mut self, last_closed: u64) {
        while let Some((_, class, address)) = self.retired.pop_front_if(|(level, ..)| *level <= last_closed) {
            self.used_bytes -= class.len;
            self.shelves.entry(class).or_default().addresses.push(address);
        }
    }

    /// Makes the dropped pages ready again. Every job that used them must be in the stream.
    pub fn clear_pages(&mut self, device: &mut dyn Device) -> Result<()> {
        let spent = std::mem::take(&mut self.bin.lock().pages);
        spent.iter().try_for_each(|&page| device.zero(page))?;
        self.zeroed_pages.extend(spent);
        Ok(())
    }

    /// Gives the driver back all unused allocations, or only those that were never needed since the last call. Every job
    /// that used them must be in the stream.
    pub fn trim(&mut self, device: &mut dyn Device, takes_all: bool) -> Result<()> {
        for shelf in self.shelves.values_mut() {
            let spare = if takes_all { shelf.addresses.len() } else { shelf.fewest };
            shelf.addresses.drain(..spare).try_for_each(|address| device.free(address))?;
            shelf.fewest = shelf.addresses.len();
        }
        Ok(())
    }

    /// What it holds but nothing uses.
    pub fn unused_bytes(&self) -> usize {
        self.shelves.iter().map(|(class, shelf)| class.len * shelf.addresses.len()).sum()
    }

    /// The most that was in use since the last call.
    pub fn take_peak_bytes(&mut self) -> usize {
        std::mem::replace(&mut self.peak_bytes, self.used_bytes)
    }
}

fn from_driver(device: &mut dyn Device, Class { len, is_zero }: Class) -> Result<Option<u64>> {
    let address = device.allocate(len)?;
    if let Some(address) = address.filter(|_| is_zero) {
        device.zero(Span { address, len })?;
    }
    Ok(address)
}

//! Spreading a sweep's runs over several devices.

use std::sync::{Mutex, MutexGuard, PoisonError};

use crate::config::Device;

/// The listed devices, each with the number of runs that it has now.
pub struct Spread(Mutex<Vec<(Device, usize)>>);

/// One run's place on a device, which is free again once this is dropped.
pub struct Place<'a> {
    pub device: Device,
    spread: &'a Spread,
    index: usize,
}

impl Spread {
    pub fn new(devices: &[Device]) -> Self {
        Self(Mutex::new(devices.iter().map(|&device| (device, 0)).collect()))
    }

    fn loads(&self) -> MutexGuard<'_, Vec<(Device, usize)>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// A place on the first of the devices with the fewest runs, unless none is listed.
    pub fn place(&self) -> Option<Place<'_>> {
        let mut loads = self.loads();
        let (index, (device, runs)) = loads.iter_mut().enumerate().min_by_key(|(_, (_, runs))| *runs)?;
        *runs += 1;
        Some(Place { device: *device, spread: self, index })
    }
}

impl Drop for Place<'_> {
    fn drop(&mut self) {
        self.spread.loads()[self.index].1 -= 1;
    }
}

#[cfg(test)]
mod tests {
    use super::Spread;
    use crate::config::Device::Cuda;

    #[test]
    fn each_run_goes_to_the_device_with_the_fewest() {
        let spread = Spread::new(&[Cuda(2), Cuda(0), Cuda(1)]);
        let mut running = Vec::from_iter((0..5).map(|_| spread.place().unwrap()));
        let devices = Vec::from_iter(running.iter().map(|place| place.device));
        assert_eq!(devices, [Cuda(2), Cuda(0), Cuda(1), Cuda(2), Cuda(0)]);

        running.retain(|place| place.device != Cuda(0));
        let next = [(); 4].map(|()| spread.place().unwrap());
        assert_eq!(next.map(|place| place.device), [Cuda(0), Cuda(0), Cuda(1), Cuda(2)]);
    }

    #[test]
    fn without_a_list_no_run_is_moved() {
        assert!(Spread::new(&[]).place().is_none());
    }
}

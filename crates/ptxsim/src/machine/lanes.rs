//! Values and masks with one entry for each thread of a warp.

pub const WARP_SIZE: usize = 32;

pub type Lanes<T> = [T; WARP_SIZE];

/// A set of lanes, with lane 0 in the lowest bit.
pub type Mask = u32;

pub const ALL_LANES: Mask = u32::MAX;

/// Like `array::from_fn`, but always inlined, so that it is vectorised with its caller's instruction set.
#[inline(always)]
pub fn each_lane<T: Copy + Default>(mut value: impl FnMut(usize) -> T) -> Lanes<T> {
    let mut values = [T::default(); WARP_SIZE];
    for (lane, place) in values.iter_mut().enumerate() {
        *place = value(lane);
    }
    values
}

#[inline(always)]
pub fn has_lane(mask: Mask, lane: usize) -> bool {
    mask & (1 << lane) != 0
}

#[inline(always)]
pub fn lanes_in(mut mask: Mask) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let lane = mask.trailing_zeros() as usize;
        mask &= mask.wrapping_sub(1);
        (lane < WARP_SIZE).then_some(lane)
    })
}

#[inline(always)]
pub fn lanes_where(mut holds: impl FnMut(usize) -> bool) -> Mask {
    let mut mask = 0;
    for lane in 0..WARP_SIZE {
        mask |= Mask::from(holds(lane)) << lane;
    }
    mask
}

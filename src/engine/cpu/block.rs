//! Some of a kernel's results on their way through the epilogue, and where they lie in the output.

use super::simd::{MAX_WIDE_LANES, Simd, Wide};
use super::source::ChannelCursor;

/// A block's floats and codes take 1024 × 6 B = 6 KiB, which leaves most of the L1 cache to the kernel.
pub const BLOCK_VALUES: usize = 1024;

/// Room for a block, starting on a cache line.
#[repr(align(64))]
pub struct BlockBuffer<T>(pub [T; BLOCK_VALUES]);

/// The positions of a block's values: consecutive ones, or the same channels of consecutive pixels.
#[derive(Clone, Copy)]
pub struct Places {
    /// The position of the first value.
    pub start: usize,
    /// Those of the output.
    pub channels: usize,
    /// If the block has only some channels of each pixel, how many. It is a multiple of [`MAX_WIDE_LANES`].
    pub width: Option<usize>,
}

/// The steps of [`MAX_WIDE_LANES`] values in a block that begin at the same channel.
pub struct Column {
    pub channel: usize,
    /// Where the first step is in the block, and the distance to the next.
    pub offset: usize,
    pub period: usize,
    /// The same in the output.
    pub position: usize,
    pub pitch: usize,
}

impl Places {
    #[inline(always)]
    pub fn walk(self, step: usize) -> Walk {
        let cursor = ChannelCursor::new(self.start, step, self.channels);
        let width = self.width.unwrap_or(usize::MAX);
        let gap = self.channels.wrapping_sub(width);
        Walk { position: self.start, left: width, cursor, step, width, gap, first_cursor: cursor }
    }

    /// The columns of a block of `len` values.
    #[inline(always)]
    pub fn columns(self, len: usize) -> impl Iterator<Item = Column> {
        let Self { start, channels, width } = self;
        let is_periodic = channels.is_multiple_of(MAX_WIDE_LANES) || channels.is_power_of_two();
        // With other numbers of channels, each step is a column of its own.
        let period = width.unwrap_or(if is_periodic { channels.max(MAX_WIDE_LANES) } else { len });
        let pitch = if width.is_some() { channels } else { period };
        let mut cursor = ChannelCursor::new(start, MAX_WIDE_LANES, channels);
        (0..period.min(len) / MAX_WIDE_LANES).map(move |step| {
            let offset = step * MAX_WIDE_LANES;
            Column { channel: cursor.advance(), offset, period, position: start + offset, pitch }
        })
    }
}

/// Goes through [`Places`] in equal steps.
pub struct Walk {
    position: usize,
    /// The values that this pixel has left.
    left: usize,
    cursor: ChannelCursor,
    step: usize,
    width: usize,
    /// The positions between one pixel's last value and the next one's first.
    gap: usize,
    first_cursor: ChannelCursor,
}

impl Walk {
    /// Returns this step's first position and channel, and moves to the next step.
    #[inline(always)]
    pub fn advance(&mut self) -> (usize, usize) {
        let place = (self.position, self.cursor.advance());
        self.position += self.step;
        self.left -= self.step;
        if self.left == 0 {
            self.position += self.gap;
            self.left = self.width;
            self.cursor = self.first_cursor;
        }
        place
    }
}

pub struct Block<'a> {
    /// A multiple of [`MAX_WIDE_LANES`] long. The stages overwrite them.
    pub values: &'a mut [f32],
    /// How many of those are results. The others are padding.
    pub count: usize,
    pub places: Places,
    /// The power of two that the values have yet to be multiplied by. The first stage that runs does that.
    pub factor: f32,
}

impl Block<'_> {
    /// Hands `visit` each [`Wide`] of the values, with its index and its position, and with what `prepare` made of its first
    /// channel. It goes column by column, so that stays in registers.
    #[inline(always)]
    pub fn by_columns<S: Simd, T: Copy>(
        &mut self,
        prepare: impl Fn(usize) -> T,
        mut visit: impl FnMut(&mut [f32], usize, usize, T),
    ) {
        for Column { channel, offset, period, position, pitch } in self.places.columns(self.values.len()) {
            for part in (0..MAX_WIDE_LANES).step_by(Wide::<S>::LANES) {
                let prepared = prepare(channel + part);
                let mut index = offset + part;
                let mut at = position + part;
                while let Some(values) = self.values.get_mut(index..index + Wide::<S>::LANES) {
                    visit(values, index, at, prepared);
                    index += period;
                    at += pitch;
                }
            }
        }
    }

    /// Replaces the values by what `stage` makes of them, given their position and their channel.
    #[inline(always)]
    pub fn map<S: Simd>(&mut self, simd: S, mut stage: impl FnMut(Wide<S>, usize, usize) -> Wide<S>) {
        let factor = Wide::splat(simd, std::mem::replace(&mut self.factor, 1.0));
        let mut walk = self.places.walk(Wide::<S>::LANES);
        for lanes in self.values.chunks_exact_mut(Wide::<S>::LANES) {
            let (at, channel) = walk.advance();
            stage(Wide::load(simd, lanes) * factor, at, channel).store(lanes);
        }
    }
}

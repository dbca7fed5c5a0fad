//! Records: the structs in which the host describes a job, and from which its kernel reads it.
//!
//! A record lies in a table on the device, as 32-bit words. Its *varying* fields, such as addresses and scales, change
//! from step to step. Its *fixed* fields, such as shapes and formats, do not. A general kernel reads both from the table.
//! A specialized one is compiled with the fixed fields as constants, so that their branches and divisions vanish.

use std::slice::IterMut;

use cubecl::prelude::*;

use super::exact::{from_bits, from_bits64};
use super::ptx::{Words, join, load_words};
use crate::engine::gpu::variables::Follows;

/// Kernels read a table in loads of this many words, so each record starts at a multiple.
pub const WORDS_PER_LOAD: usize = 4;

/// Where the host puts a record.
pub struct Writer<'a> {
    pub words: IterMut<'a, u32>,
    /// The fixed ones again.
    pub fixed_words: IterMut<'a, u32>,
    /// If the record is to be replayed, what its fields follow. Each is told by the number of words from it to the end.
    pub notes: Option<&'a mut Vec<(u32, Follows)>>,
}

impl Writer<'_> {
    /// Of the next field.
    #[inline(always)]
    pub fn note(&mut self, follows: Follows) {
        if let Some(notes) = self.notes.as_mut().filter(|_| follows != Follows::Nothing) {
            notes.push((self.words.len() as u32, follows));
        }
    }
}

/// Where a kernel that is being compiled takes a record from.
pub struct Reader<'a> {
    address: NativeExpand<u64>,
    /// The fixed words that are still to come, as far as they are known.
    known: std::slice::Iter<'a, Option<u32>>,
    next_word: usize,
    /// The last load, and its number.
    loaded: Option<(usize, NativeExpand<Words>)>,
}

#[cube]
fn load_at(record: u64, #[comptime] offset: u64) -> Words {
    load_words(record + offset)
}

#[cube]
fn word_of(words: Words, #[comptime] index: usize) -> u32 {
    words.extract(index)
}

#[cube]
fn equal(a: u32, b: u32) -> bool {
    a == b
}

impl<'a> Reader<'a> {
    pub fn new(address: NativeExpand<u64>, known: &'a [Option<u32>]) -> Self {
        Self { address, known: known.iter(), next_word: 0, loaded: None }
    }

    fn word(&mut self, scope: &Scope, is_fixed: bool) -> NativeExpand<u32> {
        let index = self.next_word;
        self.next_word += 1;
        if is_fixed && let Some(&Some(word)) = self.known.next() {
            return word.into();
        }
        let load = index / WORDS_PER_LOAD;
        let offset = (load * WORDS_PER_LOAD * size_of::<u32>()) as u64;
        self.loaded.take_if(|(last, _)| *last != load);
        let (_, words) =
            self.loaded.get_or_insert_with(|| (load, load_at::expand(scope, self.address, offset)));
        word_of::expand(scope, *words, index % WORDS_PER_LOAD)
    }
}

/// A record, or a field of one.
pub trait Field: CubeType {
    const WORDS: usize;
    /// Those of a record's fixed fields.
    const FIXED_WORDS: usize = 0;
    /// Unless its record says otherwise.
    const FOLLOWS: Follows = Follows::Nothing;

    fn write(&self, writer: &mut Writer, is_fixed: bool);
    fn read(scope: &Scope, reader: &mut Reader, is_fixed: bool) -> Self::ExpandType;
}

impl Field for u32 {
    const WORDS: usize = 1;

    #[inline(always)]
    fn write(&self, writer: &mut Writer, is_fixed: bool) {
        if let Some(word) = writer.words.next() {
            *word = *self;
        }
        if is_fixed && let Some(word) = writer.fixed_words.next() {
            *word = *self;
        }
    }

    fn read(scope: &Scope, reader: &mut Reader, is_fixed: bool) -> NativeExpand<u32> {
        reader.word(scope, is_fixed)
    }
}

impl Field for u64 {
    const WORDS: usize = 2;
    const FOLLOWS: Follows = Follows::Address;

    #[inline(always)]
    fn write(&self, writer: &mut Writer, is_fixed: bool) {
        (*self as u32).write(writer, is_fixed);
        ((*self >> u32::BITS) as u32).write(writer, is_fixed);
    }

    fn read(scope: &Scope, reader: &mut Reader, is_fixed: bool) -> NativeExpand<u64> {
        let low = reader.word(scope, is_fixed);
        join::expand(scope, low, reader.word(scope, is_fixed))
    }
}

/// Lets a type be a field by way of its bits.
macro_rules! by_bits {
    ($($type:ty: $bits:ty, $to_bits:expr, $from_bits:expr;)*) => {$(
        impl Field for $type {
            const WORDS: usize = <$bits as Field>::WORDS;

            #[inline(always)]
            fn write(&self, writer: &mut Writer, is_fixed: bool) {
                $to_bits(*self).write(writer, is_fixed);
            }

            fn read(scope: &Scope, reader: &mut Reader, is_fixed: bool) -> NativeExpand<$type> {
                $from_bits(scope, <$bits as Field>::read(scope, reader, is_fixed))
            }
        }
    )*};
}

by_bits! {
    f32: u32, f32::to_bits, from_bits::expand;
    f64: u64, f64::to_bits, from_bits64::expand;
    bool: u32, <u32 as From<bool>>::from, |scope, word| is::expand(scope, word, 1);
}

/// Whether a fixed field has this tag. If the field is known, a branch that is not taken is not even translated.
pub fn is(field: u32, tag: u32) -> bool {
    field == tag
}

pub mod is {
    use super::*;

    pub fn expand(scope: &Scope, field: NativeExpand<u32>, tag: u32) -> NativeExpand<bool> {
        match field.expand.as_const() {
            Some(known) => (known.as_u32() == tag).into(),
            None => equal::expand(scope, field, tag.into()),
        }
    }
}

/// Whether the kernel is being compiled with this fixed field as a constant.
pub fn is_known(_field: u32) -> bool {
    true
}

pub mod is_known {
    use super::*;

    pub fn expand(_: &Scope, field: NativeExpand<u32>) -> NativeExpand<bool> {
        field.expand.as_const().is_some().into()
    }
}

/// Numbers the choices of a fixed field.
macro_rules! tags {
    ($($(#[$doc:meta])* $name:ident),* $(,)?) => { tags!(@from 0; $($(#[$doc])* $name)*); };
    (@from $number:expr; $(#[$doc:meta])* $name:ident $($rest:tt)*) => {
        $(#[$doc])*
        pub const $name: u32 = $number;
        tags!(@from $number + 1; $($rest)*);
    };
    (@from $number:expr;) => {};
}
pub(super) use tags;

/// Defines a record. One that is a field of another is listed as varying, and keeps its own fixed fields.
///
/// A field that depends on a scale or on noise must be written `name: type => follows`. That adds a field for the host
/// alone, which says what the first [`Follows`].
macro_rules! record {
    (
        $(#[$doc:meta])*
        $name:ident {
            varying { $($(#[$varying_doc:meta])* $varying:ident: $varying_type:ident $(=> $follows:ident)?,)* }
            fixed { $($(#[$fixed_doc:meta])* $fixed:ident: $fixed_type:ident,)* }
        }
    ) => {
        $(#[$doc])*
        #[derive(CubeType, Clone, Copy, Default)]
        pub struct $name {
            $($(#[$varying_doc])* pub $varying: $varying_type, $(#[cube(comptime)] pub $follows: crate::engine::gpu::variables::Follows,)?)*
            $($(#[$fixed_doc])* pub $fixed: $fixed_type,)*
        }

        impl super::record::Field for $name {
            const WORDS: usize = 0
                $(+ <$varying_type as super::record::Field>::WORDS)*
                $(+ <$fixed_type as super::record::Field>::WORDS)*;
            const FIXED_WORDS: usize = 0
                $(+ <$varying_type as super::record::Field>::FIXED_WORDS)*
                $(+ <$fixed_type as super::record::Field>::WORDS)*;

            #[inline(always)]
            fn write(&self, writer: &mut super::record::Writer, _: bool) {
                $(
                    writer.note([$(self.$follows,)? <$varying_type as super::record::Field>::FOLLOWS][0]);
                    super::record::Field::write(&self.$varying, writer, false);
                )*
                $(super::record::Field::write(&self.$fixed, writer, true);)*
            }

            fn read(scope: &Scope, reader: &mut super::record::Reader, _: bool) -> Self::ExpandType {
                type Expanded = <$name as CubeType>::ExpandType;
                Expanded {
                    $($varying: <$varying_type as super::record::Field>::read(scope, reader, false), $($follows: Default::default(),)?)*
                    $($fixed: <$fixed_type as super::record::Field>::read(scope, reader, true),)*
                }
            }
        }
    };
}
pub(super) use record;

//! PTX's fundamental types.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Predicate,
    /// The untyped `.b` types behave as unsigned ones.
    Unsigned,
    Signed,
    Float,
    Bfloat,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Type {
    pub kind: Kind,
    pub bits: u32,
}

impl Type {
    pub const F16: Self = Self { kind: Kind::Float, bits: 16 };
    pub const BF16: Self = Self { kind: Kind::Bfloat, bits: 16 };
    pub const F32: Self = Self { kind: Kind::Float, bits: 32 };
    pub const F64: Self = Self { kind: Kind::Float, bits: 64 };
    pub const S32: Self = Self { kind: Kind::Signed, bits: 32 };
    pub const S64: Self = Self { kind: Kind::Signed, bits: 64 };
    pub const U32: Self = Self { kind: Kind::Unsigned, bits: 32 };
    pub const U64: Self = Self { kind: Kind::Unsigned, bits: 64 };

    /// Reads a name such as `u32`, without its dot.
    pub fn parse(name: &str) -> Option<Self> {
        let (kind, bits) = match name.split_at_checked(1)? {
            ("p", "red") => (Kind::Predicate, "1"),
            ("b", "f16") => (Kind::Bfloat, "16"),
            ("f", bits @ ("16" | "32" | "64")) => (Kind::Float, bits),
            ("b" | "u", bits @ ("8" | "16" | "32" | "64")) => (Kind::Unsigned, bits),
            ("s", bits @ ("8" | "16" | "32" | "64")) => (Kind::Signed, bits),
            _ => return None,
        };
        Some(Self { kind, bits: bits.parse().ok()? })
    }

    pub fn bytes(self) -> usize {
        self.bits.div_ceil(8) as usize
    }

    pub fn is_signed(self) -> bool {
        self.kind == Kind::Signed
    }

    pub fn is_float(self) -> bool {
        matches!(self.kind, Kind::Float | Kind::Bfloat)
    }

    /// Ones in all of the type's bits.
    #[inline(always)]
    pub fn mask(self) -> u64 {
        u64::MAX >> (64 - self.bits)
    }

    /// The sign bit of a signed integer type, and zero for any other type.
    #[inline(always)]
    pub fn sign_bit(self) -> u64 {
        u64::from(self.is_signed()) << (self.bits - 1)
    }

    /// Cuts `value` to this type, and extends it to 64 bits with zeros or its sign.
    #[inline(always)]
    pub fn extend(self, value: u64) -> u64 {
        ((value & self.mask()) ^ self.sign_bit()).wrapping_sub(self.sign_bit())
    }

    /// The number that the low bits of `value` stand for in this integer type.
    #[inline(always)]
    pub fn integer(self, value: u64) -> i128 {
        i128::from((value & self.mask()) ^ self.sign_bit()) - i128::from(self.sign_bit())
    }

    /// The value of this integer type that is nearest to `value`, extended to 64 bits.
    #[inline(always)]
    pub fn saturate(self, value: i128) -> u64 {
        let least = -i128::from(self.sign_bit());
        let greatest = i128::from(self.mask() - self.sign_bit());
        value.max(least).min(greatest) as u64
    }
}

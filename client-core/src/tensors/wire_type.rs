//! The types in which a round's model comes.

/// The type of one tensor of the model.
#[derive(Clone, Copy, PartialEq)]
pub enum WireType {
    F16,
    Bf16,
    F32,
    F64,
    /// An integer of this many bytes.
    Signed(u8),
    Unsigned(u8),
    Unknown,
}

/// A value of the model.
pub enum Number {
    Float(f32),
    /// It saturates.
    Integer(i32),
}

impl WireType {
    fn named(name: &[u8]) -> Self {
        let bytes = |bits: &[u8]| match bits {
            b"8" => Some(1),
            b"16" => Some(2),
            b"32" => Some(4),
            b"64" => Some(8),
            _ => None,
        };
        match name {
            b"f16" => Self::F16,
            b"bf16" => Self::Bf16,
            b"f32" => Self::F32,
            b"f64" => Self::F64,
            [b'i', bits @ ..] => bytes(bits).map_or(Self::Unknown, Self::Signed),
            [b'u', bits @ ..] => bytes(bits).map_or(Self::Unknown, Self::Unsigned),
            _ => Self::Unknown,
        }
    }

    pub fn width(self) -> usize {
        match self {
            Self::F16 | Self::Bf16 => 2,
            Self::F32 => 4,
            Self::F64 => 8,
            Self::Signed(bytes) | Self::Unsigned(bytes) => bytes.into(),
            Self::Unknown => 0,
        }
    }

    pub fn is_integer(self) -> bool {
        matches!(self, Self::Signed(_) | Self::Unsigned(_))
    }

    /// The value whose bytes are the top ones of `last`.
    pub fn read(self, last: u64) -> Number {
        let (unused, top) = (64 - 8 * self.width() as u32, (last >> 32) as u32);
        match self {
            Self::F16 => {
                // Its exponent has a bias of 15, where that of an `f32` has 127.
                let unbiased = f32::from_bits(top & 1 << 31 | (top & 0x7fff_0000) >> 3);
                Number::Float(unbiased * f32::from_bits((127 + 112) << 23))
            }
            Self::Bf16 => Number::Float(f32::from_bits(top & 0xffff_0000)),
            Self::F32 | Self::Unknown => Number::Float(f32::from_bits(top)),
            Self::F64 => Number::Float(f64::from_bits(last) as f32),
            Self::Signed(_) => Number::Integer(
                (last as i64 >> unused).clamp(i32::MIN.into(), i32::MAX.into()) as i32,
            ),
            Self::Unsigned(_) => Number::Integer((last >> unused).try_into().unwrap_or(i32::MAX)),
        }
    }
}

/// Picks the tensors' types out of a layout as it streams past.
///
/// The layout is JSON without spaces that starts with its tensors, in order, each with a member
/// `"dtype":"f32"`. A name cannot fake that, since a quote inside a string is escaped.
#[derive(Default)]
pub struct Scanner {
    /// How much of the member has been seen.
    seen: u8,
    name: [u8; 4],
}

impl Scanner {
    const START: &[u8] = b",\"dtype\":\"";

    /// Takes a byte, and returns the type that it ends.
    pub fn feed(&mut self, byte: u8) -> Option<WireType> {
        let seen = usize::from(self.seen);
        let Some(len) = seen.checked_sub(Self::START.len()) else {
            self.seen =
                if byte == Self::START[seen] { self.seen + 1 } else { (byte == b',').into() };
            return None;
        };
        if byte != b'"' && len < self.name.len() {
            (self.name[len], self.seen) = (byte, self.seen + 1);
            return None;
        }
        self.seen = 0;
        Some(if byte == b'"' { WireType::named(&self.name[..len]) } else { WireType::Unknown })
    }
}

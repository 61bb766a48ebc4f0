//! Cursors over bytes. Every integer is little-endian.

/// Why bytes from a peer were refused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[cfg_attr(feature = "defmt", derive(defmt::Format))]
#[non_exhaustive]
pub enum Malformed {
    /// It ends before its last field.
    #[error("the message is cut short")]
    Truncated,
    /// It goes on after its last field.
    #[error("the message has trailing bytes")]
    TrailingBytes,
    /// It is longer than any frame may be.
    #[error("the message is longer than a frame")]
    Oversized,
    /// It has a format version that this release does not know.
    #[error("the message has format version {0}, which this release does not know")]
    Version(u8),
    /// A field holds a value that the format does not allow.
    #[error("a field of the message is out of range")]
    Field,
}

/// Reads fields from the front of a slice.
pub struct Reader<'a>(pub &'a [u8]);

macro_rules! integers {
    ($($int:ident)*) => {$(
        #[doc = concat!("The next `", stringify!($int), "`.")]
        pub fn $int(&mut self) -> Result<$int, Malformed> {
            self.array().map(|bytes| $int::from_le_bytes(*bytes))
        }
    )*};
}

impl<'a> Reader<'a> {
    integers!(u8 u16 u32 u64 u128);

    /// The next `N` bytes.
    pub fn array<const N: usize>(&mut self) -> Result<&'a [u8; N], Malformed> {
        let (head, tail) = self.0.split_first_chunk().ok_or(Malformed::Truncated)?;
        self.0 = tail;
        Ok(head)
    }

    /// The next `len` bytes.
    pub fn take(&mut self, len: usize) -> Result<&'a [u8], Malformed> {
        self.0.split_off(..len).ok_or(Malformed::Truncated)
    }

    /// The next byte, which must be 0 or 1.
    pub fn flag(&mut self) -> Result<bool, Malformed> {
        match self.u8()? {
            0 => Ok(false),
            1 => Ok(true),
            _ => Err(Malformed::Field),
        }
    }

    /// All that is left.
    pub fn rest(&mut self) -> &'a [u8] {
        core::mem::take(&mut self.0)
    }

    /// Checks that nothing is left.
    pub fn end(self) -> Result<(), Malformed> {
        if self.0.is_empty() { Ok(()) } else { Err(Malformed::TrailingBytes) }
    }
}

/// Appends fields to a buffer that the caller has sized for them.
pub struct Writer<'a> {
    buffer: &'a mut [u8],
    len: usize,
}

impl<'a> Writer<'a> {
    /// Starts at the front of `buffer`.
    pub fn new(buffer: &'a mut [u8]) -> Self {
        Self { buffer, len: 0 }
    }

    /// Appends `bytes`.
    pub fn put(&mut self, bytes: &[u8]) -> &mut Self {
        self.buffer[self.len..][..bytes.len()].copy_from_slice(bytes);
        self.len += bytes.len();
        self
    }

    /// The number of bytes appended.
    pub fn written(&self) -> usize {
        self.len
    }
}

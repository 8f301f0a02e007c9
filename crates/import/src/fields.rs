//! Reads the fields of the records in Kafka's own topics. `None` means that the bytes do not fit.

pub(crate) struct Fields<'a>(pub &'a [u8]);

impl<'a> Fields<'a> {
    fn array<const N: usize>(&mut self) -> Option<[u8; N]> {
        self.0.split_off(..N)?.try_into().ok()
    }

    pub fn i8(&mut self) -> Option<i8> {
        self.array().map(i8::from_be_bytes)
    }

    pub fn i16(&mut self) -> Option<i16> {
        self.array().map(i16::from_be_bytes)
    }

    pub fn i32(&mut self) -> Option<i32> {
        self.array().map(i32::from_be_bytes)
    }

    pub fn i64(&mut self) -> Option<i64> {
        self.array().map(i64::from_be_bytes)
    }

    pub fn uuid(&mut self) -> Option<u128> {
        self.array().map(u128::from_be_bytes)
    }

    pub fn varint(&mut self) -> Option<u32> {
        let mut value = 0;
        for shift in (0..32).step_by(7) {
            let [byte] = self.array()?;
            value |= u32::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return Some(value);
            }
        }
        None
    }

    fn text(&mut self, length: usize) -> Option<&'a str> {
        str::from_utf8(self.0.split_off(..length)?).ok()
    }

    /// A string behind a length of 16 bits.
    pub fn string(&mut self) -> Option<&'a str> {
        let length = self.i16()?;
        self.text(length.try_into().ok()?)
    }

    /// A string or a null, as flexible versions write it.
    pub fn nullable_compact_string(&mut self) -> Option<Option<&'a str>> {
        match self.varint()?.checked_sub(1) {
            None => Some(None),
            Some(length) => self.text(length as usize).map(Some),
        }
    }

    pub fn compact_string(&mut self) -> Option<&'a str> {
        self.nullable_compact_string()?
    }
}

//! Checks JSON without building anything. Every byte of a request passes through here, so it is one loop with no
//! recursion, whose position the compiler can keep in a register.

use super::{Error, MAX_DEPTH};

pub(super) struct Scanner<'a> {
    pub bytes: &'a [u8],
    pub at: usize,
    /// How many values, keys and escapes have been passed.
    pub parts: usize,
}

impl Scanner<'_> {
    /// Passes one value, which lies inside `outer` arrays and objects.
    #[inline(always)]
    pub fn value(&mut self, outer: usize) -> Result<(), Error> {
        // One bit for each array and object that is open, with the innermost lowest. It is set for an object.
        let mut objects = 0_u128;
        let mut depth = outer;
        const { assert!(MAX_DEPTH <= u128::BITS as usize) };
        loop {
            self.parts += 1;
            match self.peek() {
                b'"' => _ = self.string()?,
                open @ (b'{' | b'[') => {
                    let close = if open == b'{' { b'}' } else { b']' };
                    if depth >= MAX_DEPTH {
                        return Err(Error::Depth);
                    }
                    self.at += 1;
                    if self.peek() != close {
                        objects = objects << 1 | u128::from(open == b'{');
                        depth += 1;
                        self.key_if_in(close)?;
                        continue;
                    }
                    self.at += 1;
                }
                b't' => self.literal(b"true")?,
                b'f' => self.literal(b"false")?,
                b'n' => self.literal(b"null")?,
                _ => self.number()?,
            }
            loop {
                if depth == outer {
                    return Ok(());
                }
                let close = if objects & 1 == 1 { b'}' } else { b']' };
                if self.peek() == b',' {
                    self.at += 1;
                    self.key_if_in(close)?;
                    break;
                }
                self.expect(close)?;
                objects >>= 1;
                depth -= 1;
            }
        }
    }

    /// Returns whether the string has an escape.
    #[inline(always)]
    pub fn string(&mut self) -> Result<bool, Error> {
        self.expect(b'"')?;
        self.at += plain_run(self.rest());
        if self.byte() == b'"' {
            self.at += 1;
            return Ok(false);
        }
        let before = self.parts;
        loop {
            self.at += match self.rest() {
                [b'"', ..] => {
                    self.at += 1;
                    return Ok(self.parts != before);
                }
                [b'\\', b'"' | b'\\' | b'/' | b'b' | b'f' | b'n' | b'r' | b't', ..] => 2,
                [b'\\', b'u', a, b, c, d, ..]
                    if [a, b, c, d].iter().all(|digit| digit.is_ascii_hexdigit()) =>
                {
                    6
                }
                [] | [b'\\' | ..0x20, ..] => return Err(Error::Syntax(self.at)),
                text => {
                    self.at += plain_run(text);
                    continue;
                }
            };
            self.parts += 1;
        }
    }

    #[inline(always)]
    fn key_if_in(&mut self, close: u8) -> Result<(), Error> {
        if close == b'}' {
            self.parts += 1;
            self.string()?;
            self.expect(b':')?;
        }
        Ok(())
    }

    #[inline(always)]
    fn number(&mut self) -> Result<(), Error> {
        self.at += usize::from(self.byte() == b'-');
        if self.byte() == b'0' {
            self.at += 1
        } else {
            self.digits()?
        }
        if self.byte() == b'.' {
            self.at += 1;
            self.digits()?;
        }
        if matches!(self.byte(), b'e' | b'E') {
            self.at += 1;
            self.at += usize::from(matches!(self.byte(), b'+' | b'-'));
            self.digits()?;
        }
        Ok(())
    }

    #[inline(always)]
    fn digits(&mut self) -> Result<(), Error> {
        let start = self.at;
        while self.byte().is_ascii_digit() {
            self.at += 1;
        }
        if self.at == start { Err(Error::Syntax(start)) } else { Ok(()) }
    }

    #[inline(always)]
    fn literal<const N: usize>(&mut self, word: &[u8; N]) -> Result<(), Error> {
        if self.rest().first_chunk() != Some(word) {
            return Err(Error::Syntax(self.at));
        }
        self.at += N;
        Ok(())
    }

    #[inline(always)]
    fn expect(&mut self, byte: u8) -> Result<(), Error> {
        if self.peek() != byte {
            return Err(Error::Syntax(self.at));
        }
        self.at += 1;
        Ok(())
    }

    /// The next byte that is not white space.
    #[inline(always)]
    fn peek(&mut self) -> u8 {
        loop {
            match self.byte() {
                byte @ b'!'.. => return byte,
                b' ' | b'\t' | b'\n' | b'\r' => self.at += 1,
                byte => return byte,
            }
        }
    }

    /// At the end it is 0, which is valid nowhere in JSON.
    #[inline(always)]
    fn byte(&self) -> u8 {
        self.bytes.get(self.at).copied().unwrap_or_default()
    }

    #[inline(always)]
    fn rest(&self) -> &[u8] {
        self.bytes.get(self.at..).unwrap_or_default()
    }
}

/// How many bytes come before the first quote, backslash or control character.
#[inline]
pub fn plain_run(bytes: &[u8]) -> usize {
    let (blocks, tail) = bytes.as_chunks::<16>();
    for (index, block) in blocks.iter().enumerate() {
        if let Some(at) = first_special(block) {
            return index * 16 + at;
        }
    }
    blocks.len() * 16 + tail.iter().take_while(|byte| !is_special(**byte)).count()
}

#[inline]
fn is_special(byte: u8) -> bool {
    byte == b'"' || byte == b'\\' || byte < 0x20
}

#[cfg(target_feature = "simd128")]
#[inline]
fn first_special(block: &[u8; 16]) -> Option<usize> {
    use core::arch::wasm32::{u8x16_bitmask, u8x16_eq, u8x16_lt, u8x16_splat, u64x2, v128_or};
    let whole = u128::from_le_bytes(*block);
    let bytes = u64x2(whole as u64, (whole >> 64) as u64);
    let delimiters = v128_or(u8x16_eq(bytes, u8x16_splat(b'"')), u8x16_eq(bytes, u8x16_splat(b'\\')));
    let found = u8x16_bitmask(v128_or(delimiters, u8x16_lt(bytes, u8x16_splat(0x20))));
    (found != 0).then(|| found.trailing_zeros() as usize)
}

#[cfg(not(target_feature = "simd128"))]
#[inline]
fn first_special(block: &[u8; 16]) -> Option<usize> {
    block.iter().position(|byte| is_special(*byte))
}

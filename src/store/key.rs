//! Keys as stores know them: keyed hashes, from which no address or token can be read back.

use std::fmt;
use std::hash::Hasher;

use siphasher::sip128::{Hasher128, SipHasher13};

/// The secret that keys are hashed with.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct HashKey(pub [u8; 16]);

impl HashKey {
    /// A secret from the system's random source.
    pub fn random() -> std::io::Result<Self> {
        let mut bytes = [0; 16];
        getrandom::fill(&mut bytes).map_err(|error| std::io::Error::other(error.to_string()))?;
        Ok(Self(bytes))
    }

    /// Derives the secret from a configured text. Stored hashes depend on how, so never change it.
    pub fn from_secret(secret: &str) -> Self {
        let digest = aws_lc_rs::digest::digest(&aws_lc_rs::digest::SHA256, secret.as_bytes());
        Self(std::array::from_fn(|at| digest.as_ref()[at]))
    }

    /// Starts hashing one key.
    #[inline]
    pub fn hasher(&self) -> KeyHasher {
        KeyHasher(SipHasher13::new_with_key(&self.0))
    }
}

/// Hashes a key part by part.
pub struct KeyHasher(SipHasher13);

impl KeyHasher {
    /// Adds one part of a key. Its kind and length go in too, so different keys never read alike.
    #[inline(always)]
    pub fn part(&mut self, kind: u16, value: &[u8]) {
        self.0.write_u64(((value.len() as u64) << 16 | u64::from(kind)).to_le());
        match value.try_into() {
            // The same bytes as `write` would take, by a shorter way for an IPv4 address.
            Ok(four) => self.0.write_u32(u32::from_ne_bytes(four)),
            Err(_) => self.0.write(value),
        }
    }

    /// The hash of the parts so far.
    #[inline(always)]
    pub fn finish(&self) -> KeyHash {
        let hash = self.0.finish128();
        KeyHash([hash.h1 as u32, (hash.h1 >> 32) as u32, hash.h2 as u32])
    }
}

/// 96 bits of a key's hash.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct KeyHash(pub(super) [u32; 3]);

impl KeyHash {
    /// The form that the state file stores.
    pub fn to_bytes(self) -> [u8; 12] {
        std::array::from_fn(|at| self.0[at / 4].to_be_bytes()[at % 4])
    }

    /// The inverse of [`KeyHash::to_bytes`].
    pub fn from_bytes(bytes: [u8; 12]) -> Self {
        Self(std::array::from_fn(|word| {
            u32::from_be_bytes(std::array::from_fn(|at| bytes[word * 4 + at]))
        }))
    }
}

impl fmt::Display for KeyHash {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [a, b, c] = self.0;
        write!(f, "{a:08x}{b:08x}{c:08x}")
    }
}

impl std::str::FromStr for KeyHash {
    type Err = ();

    fn from_str(hex: &str) -> Result<Self, ()> {
        let is_valid = hex.len() == 24 && hex.bytes().all(|byte| byte.is_ascii_hexdigit());
        let number = u128::from_str_radix(hex, 16).ok().filter(|_| is_valid).ok_or(())?;
        Ok(Self([64, 32, 0].map(|shift| (number >> shift) as u32)))
    }
}

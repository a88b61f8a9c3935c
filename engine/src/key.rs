//! AES-256-GCM keys: they wrap other keys and secrets, and give each block a key of its own.

use std::fmt;

use anabranch_config::Secret;
use anabranch_nodes::BlockId;
use anabranch_nodes::block::TAG;
use ring::aead::{AES_256_GCM, Aad, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use ring::hkdf::{HKDF_SHA256, Prk};

use crate::{Error, Result};

/// A master key, a customer's key or an object's data key.
#[derive(Clone)]
pub struct Key([u8; 32]);

/// The key of one block. A block's id is never reused, so the frame index is a safe nonce.
pub(crate) struct BlockKey(LessSafeKey);

impl Key {
    pub fn generate() -> Self {
        Self(rand::random())
    }

    /// Encrypts another key, as hex.
    pub fn wrap(&self, inner: &Self) -> String {
        hex::encode(self.seal(&inner.0))
    }

    pub fn unwrap(&self, wrapped: &str) -> Result<Self> {
        let inner = self.open(&hex::decode(wrapped).map_err(|_| Error::WrongKey)?)?;
        inner.try_into().map(Self).map_err(|_| Error::WrongKey)
    }

    /// Encrypts a secret, as hex.
    pub fn seal_secret(&self, secret: &Secret) -> String {
        hex::encode(self.seal(secret.expose().as_bytes()))
    }

    pub fn open_secret(&self, sealed: &str) -> Result<Secret> {
        let secret = self.open(&hex::decode(sealed).map_err(|_| Error::WrongKey)?)?;
        String::from_utf8(secret).map(Secret::new).map_err(|_| Error::WrongKey)
    }

    pub(crate) fn reveal(&self) -> Secret {
        Secret::new(hex::encode(self.0))
    }

    /// Encrypts what is handed out and may come back. Nothing that was sealed for another `purpose` opens as it.
    pub fn seal_for(&self, purpose: &str, plain: &[u8]) -> Vec<u8> {
        let salt: [u8; 16] = rand::random();
        let mut sealed = [&salt, plain].concat();
        let tag = self.derive(purpose.as_bytes(), &salt).seal(0, &mut sealed[salt.len()..]);
        sealed.extend(tag);
        sealed
    }

    pub fn open_for(&self, purpose: &str, sealed: &[u8]) -> Result<Vec<u8>> {
        let (salt, text) = sealed.split_first_chunk().ok_or(Error::WrongKey)?;
        self.derive(purpose.as_bytes(), salt).open(0, text.to_vec())
    }

    /// Encrypts a few bytes, as a random salt, the ciphertext and its tag.
    pub(crate) fn seal(&self, plain: &[u8]) -> Vec<u8> {
        self.seal_for("anabranch sealed", plain)
    }

    pub(crate) fn open(&self, sealed: &[u8]) -> Result<Vec<u8>> {
        self.open_for("anabranch sealed", sealed)
    }

    pub(crate) fn for_block(&self, block: BlockId) -> BlockKey {
        self.derive(b"anabranch block", &block.to_bytes())
    }

    fn derive(&self, purpose: &[u8], salt: &[u8; 16]) -> BlockKey {
        let (key, context) = (Prk::new_less_safe(HKDF_SHA256, &self.0), [purpose, salt]);
        let derived = key.expand(&context, &AES_256_GCM).expect("one key is within what HKDF can give");
        BlockKey(LessSafeKey::new(UnboundKey::from(derived)))
    }
}

impl BlockKey {
    pub fn seal(&self, frame: u64, text: &mut [u8]) -> [u8; TAG] {
        let sealed = self.0.seal_in_place_separate_tag(nonce(frame), Aad::empty(), text);
        let mut tag = [0; TAG];
        tag.copy_from_slice(sealed.expect("a frame is within what GCM can seal").as_ref());
        tag
    }

    /// Decrypts a ciphertext that ends in its tag.
    pub fn open(&self, frame: u64, mut text: Vec<u8>) -> Result<Vec<u8>> {
        let length =
            self.0.open_in_place(nonce(frame), Aad::empty(), &mut text).map_err(|_| Error::WrongKey)?.len();
        text.truncate(length);
        Ok(text)
    }
}

fn nonce(frame: u64) -> Nonce {
    let mut nonce = [0; NONCE_LEN];
    nonce[4..].copy_from_slice(&frame.to_be_bytes());
    Nonce::assume_unique_for_key(nonce)
}

impl From<[u8; 32]> for Key {
    fn from(bytes: [u8; 32]) -> Self {
        Self(bytes)
    }
}

impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Key(..)")
    }
}

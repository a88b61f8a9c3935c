//! Lets `jsonwebtoken` check signatures with `ring`, which the binary has anyway.

use jsonwebtoken::crypto::{CryptoProvider, JwtVerifier, KeyUtils};
use jsonwebtoken::errors::{ErrorKind, Result};
use jsonwebtoken::{Algorithm, DecodingKey, DecodingKeyKind};

static RING: CryptoProvider = CryptoProvider {
    signer_factory: |_, _| Err(ErrorKind::InvalidAlgorithm.into()),
    verifier_factory: verifier,
    key_utils: KeyUtils::new_unimplemented(),
};

struct Verifier(Algorithm, DecodingKey);

pub fn install() {
    _ = RING.install_default();
}

fn verifier(algorithm: &Algorithm, key: &DecodingKey) -> Result<Box<dyn JwtVerifier>> {
    match key.family().algorithms().contains(algorithm) {
        true => Ok(Box::new(Verifier(*algorithm, key.clone()))),
        false => Err(ErrorKind::InvalidAlgorithm.into()),
    }
}

impl Verifier {
    /// `None` for each algorithm with a shared secret: a published key is no secret.
    fn check(&self, message: &[u8], signature: &[u8]) -> Option<()> {
        use Algorithm::*;
        use ring::signature::*;
        match self.1.kind() {
            DecodingKeyKind::RsaModulusExponent { n, e } => {
                let parameters = match self.0 {
                    RS256 => &RSA_PKCS1_2048_8192_SHA256,
                    RS384 => &RSA_PKCS1_2048_8192_SHA384,
                    RS512 => &RSA_PKCS1_2048_8192_SHA512,
                    PS256 => &RSA_PSS_2048_8192_SHA256,
                    PS384 => &RSA_PSS_2048_8192_SHA384,
                    PS512 => &RSA_PSS_2048_8192_SHA512,
                    _ => return None,
                };
                // Some providers write the modulus with a zero in front.
                let n = n.strip_prefix(&[0]).unwrap_or(n);
                RsaPublicKeyComponents { n, e }.verify(parameters, message, signature).ok()
            }
            DecodingKeyKind::SecretOrDer(point) => {
                let algorithm: &dyn VerificationAlgorithm = match self.0 {
                    ES256 => &ECDSA_P256_SHA256_FIXED,
                    ES384 => &ECDSA_P384_SHA384_FIXED,
                    EdDSA => &ED25519,
                    _ => return None,
                };
                UnparsedPublicKey::new(algorithm, point).verify(message, signature).ok()
            }
        }
    }
}

impl signature::Verifier<Vec<u8>> for Verifier {
    fn verify(&self, message: &[u8], signature: &Vec<u8>) -> std::result::Result<(), signature::Error> {
        self.check(message, signature).ok_or_else(signature::Error::new)
    }
}

impl JwtVerifier for Verifier {
    fn algorithm(&self) -> Algorithm {
        self.0
    }
}

//! Secrets: given by the environment, or generated once into the data directory.

use std::collections::HashMap;
use std::ffi::OsString;
use std::fs::{DirBuilder, File};
use std::io::Write;
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::{fs, io};

use rand::RngExt;
use rand::distr::{Alphanumeric, SampleString};

use crate::rules::check_access_key;
use crate::{AccountSpec, ConfigError, MasterKey, Secret, read_text};

/// The way out, for every message that asks for the master key.
pub const LOST_MASTER_KEY: &str =
    "If it is lost, `anabranch catalog new-master-key` goes on with a new one, and says what that costs";

pub type Environment = HashMap<OsString, OsString>;

/// All that a gateway needs.
#[derive(Debug, Clone)]
pub struct Secrets {
    pub root: AccountSpec,
    pub admin_token: Secret,
    pub node_secret: Secret,
    pub master_key: MasterKey,
    /// Those that this call made, and that the operator has therefore never seen.
    pub generated: Vec<SecretName>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum SecretName {
    AccessKey,
    SecretKey,
    AdminToken,
    NodeSecret,
    MasterKey,
}

/// Where secrets are looked for: a variable, its `_FILE` twin, then the data directory.
#[derive(Clone)]
pub struct SecretSource {
    environment: Environment,
    directory: PathBuf,
}

impl SecretSource {
    pub fn new(environment: Environment, data: &Path) -> Self {
        Self { environment, directory: data.join("secrets") }
    }

    /// Refuses what [`Self::provide`] would, and generates nothing. Another master key cannot open an existing
    /// catalog, so it may be missing only for a new one.
    pub fn check(&self, catalog_is_new: bool) -> Result<(), ConfigError> {
        for name in SecretName::ALL {
            if self.find(name)?.is_none() && name == SecretName::MasterKey && !catalog_is_new {
                let problem = format!(
                    "is not set and {} is missing, but the catalog exists; supply the key that it was made \
                     with. {LOST_MASTER_KEY}",
                    self.path(name).display()
                );
                return Err(ConfigError::new(name.variable(), problem));
            }
        }
        Ok(())
    }

    /// Finds every secret, and generates the missing ones.
    pub fn provide(&self, catalog_is_new: bool) -> Result<Secrets, ConfigError> {
        // A mistake in one secret must not leave others generated and never shown.
        self.check(catalog_is_new)?;
        let mut generated = Vec::new();
        let mut provide = |name| match self.find(name)? {
            Some(secret) => Ok::<_, ConfigError>(secret),
            None => {
                generated.push(name);
                let secret = name.generate();
                self.keep(name, &secret).map(|()| secret)
            }
        };
        let access_key = provide(SecretName::AccessKey)?.expose().to_owned();
        let secret_key = provide(SecretName::SecretKey)?;
        let root = AccountSpec {
            name: crate::ROOT_ACCOUNT.into(),
            id: None,
            email: None,
            sla: None,
            access_key,
            secret_key,
            generated: !self.is_supplied(SecretName::AccessKey),
        };
        let admin_token = provide(SecretName::AdminToken)?;
        let node_secret = provide(SecretName::NodeSecret)?;
        let master_key = self.decode_master_key(&provide(SecretName::MasterKey)?)?;
        Ok(Secrets { root, admin_token, node_secret, master_key, generated })
    }

    /// A secret from the environment or the data directory. Nothing is generated.
    pub fn find(&self, name: SecretName) -> Result<Option<Secret>, ConfigError> {
        if let Some(secret) = name.supplied(&self.environment)? {
            return Ok(Some(secret));
        }
        self.stored(name)
    }

    /// The master key, if there is one.
    pub fn master_key(&self) -> Result<Option<MasterKey>, ConfigError> {
        self.find(SecretName::MasterKey)?.map(|secret| self.decode_master_key(&secret)).transpose()
    }

    /// The master key, which is generated if there is none.
    pub fn provide_master_key(&self) -> Result<MasterKey, ConfigError> {
        if let Some(found) = self.master_key()? {
            return Ok(found);
        }
        let secret = SecretName::MasterKey.generate();
        self.keep(SecretName::MasterKey, &secret)?;
        self.decode_master_key(&secret)
    }

    /// Stores a secret that the environment gives, so that a later start needs no environment. Another one that
    /// was stored is renamed, not lost. Returns whether the environment gives it.
    pub fn remember(&self, name: SecretName) -> Result<bool, ConfigError> {
        let Some(secret) = name.supplied(&self.environment)? else { return Ok(false) };
        if self.stored(name).ok().flatten().as_ref() != Some(&secret) {
            let path = self.path(name);
            let mut earlier = (1..).map(|number| path.with_extension(format!("earlier-{number}")));
            if let Some(earlier) = earlier.find(|earlier| !earlier.exists()).filter(|_| path.exists()) {
                fs::rename(&path, earlier).map_err(|error| ConfigError::new(path.display(), error))?;
            }
            self.keep(name, &secret)?;
        }
        Ok(true)
    }

    fn stored(&self, name: SecretName) -> Result<Option<Secret>, ConfigError> {
        let path = self.path(name);
        if fs::metadata(&path).is_err_and(|error| error.kind() == io::ErrorKind::NotFound) {
            return Ok(None);
        }
        let secret = read_secret(&path)?;
        name.check(&secret).map_err(|problem| ConfigError::new(path.display(), problem))?;
        Ok(Some(secret))
    }

    /// Whether the environment gives the secret.
    pub fn is_supplied(&self, name: SecretName) -> bool {
        matches!(name.supplied(&self.environment), Ok(Some(_)))
    }

    /// The file of a generated secret.
    pub fn path(&self, name: SecretName) -> PathBuf {
        self.directory.join(name.variable().trim_start_matches("ANABRANCH_").to_ascii_lowercase())
    }

    fn decode_master_key(&self, secret: &Secret) -> Result<MasterKey, ConfigError> {
        let name = SecretName::MasterKey;
        let bytes = master_key_bytes(secret).map_err(|problem| ConfigError::new(name.variable(), problem))?;
        Ok(MasterKey { bytes, supplied: self.is_supplied(name) })
    }

    fn keep(&self, name: SecretName, secret: &Secret) -> Result<(), ConfigError> {
        let path = self.path(name);
        let write = || {
            DirBuilder::new().recursive(true).mode(0o700).create(&self.directory)?;
            let draft = path.with_extension("new");
            let mut file =
                File::options().write(true).create(true).truncate(true).mode(0o600).open(&draft)?;
            writeln!(file, "{}", secret.expose())?;
            file.sync_all()?;
            fs::rename(&draft, &path)?;
            self.directory.ancestors().take(2).try_for_each(|directory| File::open(directory)?.sync_all())
        };
        write().map_err(|error: io::Error| {
            let remedy = format!("make the directory writable, or set {}", name.variable());
            ConfigError::new(path.display(), format!("cannot be written: {error}; {remedy}"))
        })
    }
}

impl SecretName {
    pub const ALL: [Self; 5] =
        [Self::AccessKey, Self::SecretKey, Self::AdminToken, Self::NodeSecret, Self::MasterKey];

    pub fn variable(self) -> &'static str {
        match self {
            Self::AccessKey => "ANABRANCH_ACCESS_KEY",
            Self::SecretKey => "ANABRANCH_SECRET_KEY",
            Self::AdminToken => "ANABRANCH_ADMIN_TOKEN",
            Self::NodeSecret => "ANABRANCH_NODE_SECRET",
            Self::MasterKey => "ANABRANCH_MASTER_KEY",
        }
    }

    /// The value of this secret's variable, or the content of the file that its `_FILE` twin names.
    pub fn supplied(self, environment: &Environment) -> Result<Option<Secret>, ConfigError> {
        let (variable, twin) = (self.variable(), format!("{}_FILE", self.variable()));
        let get = |name: &str| environment.get(&OsString::from(name));
        let (place, secret) = match (get(variable), get(&twin)) {
            (None, None) => return Ok(None),
            (Some(_), Some(_)) => {
                return Err(ConfigError::new(variable, format!("{twin} is set too; unset one")));
            }
            (Some(value), None) => {
                let secret = value.to_str().ok_or("is not UTF-8; set it again").and_then(one_line);
                (variable, secret.map_err(|problem| ConfigError::new(variable, problem))?)
            }
            (None, Some(path)) => {
                (&*twin, read_secret(Path::new(path)).map_err(|error| ConfigError::new(&twin, error))?)
            }
        };
        self.check(&secret).map_err(|problem| ConfigError::new(place, problem))?;
        Ok(Some(secret))
    }

    /// A fresh value, from the operating system's randomness.
    pub fn generate(self) -> Secret {
        let mut random = rand::rng();
        Secret::new(match self {
            Self::AccessKey => {
                format!("AB{}", Alphanumeric.sample_string(&mut random, 18).to_ascii_uppercase())
            }
            Self::MasterKey => hex::encode(random.random::<[u8; 32]>()),
            _ => Alphanumeric.sample_string(&mut random, 40),
        })
    }

    fn check(self, secret: &Secret) -> Result<(), &'static str> {
        match self {
            Self::AccessKey => check_access_key(secret.expose()),
            Self::MasterKey => master_key_bytes(secret).map(drop),
            Self::AdminToken if !secret.expose().is_ascii() => Err("travels in a header; use only ASCII"),
            _ => Ok(()),
        }
    }
}

/// The one line of a file.
pub fn read_secret(path: &Path) -> Result<Secret, ConfigError> {
    one_line(&read_text(path)?).map_err(|problem| ConfigError::new(path.display(), problem))
}

fn one_line(text: &str) -> Result<Secret, &'static str> {
    match text.trim() {
        "" => Err("is empty; give the secret, or remove the setting"),
        text if text.contains(char::is_control) => Err("must hold the secret alone, on one line"),
        text => Ok(Secret::new(text)),
    }
}

fn master_key_bytes(secret: &Secret) -> Result<[u8; 32], &'static str> {
    hex::FromHex::from_hex(secret.expose())
        .map_err(|_| "must be 64 hex digits; `openssl rand -hex 32` makes one")
}

#[cfg(test)]
#[path = "secrets_tests.rs"]
mod tests;

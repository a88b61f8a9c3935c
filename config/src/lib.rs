//! Typed settings from TOML, flags and environment.

mod declared;
mod entries;
mod error;
mod fields;
mod file;
mod load;
mod providers;
mod rules;
mod secrets;
mod settings;
mod specs;
mod targets;
mod text;
mod units;

pub use declared::{
    Access, BucketSpec, CorsSpec, KeyLimit, KeyScope, KeySpec, LifecycleSpec, LimitFields, MinioPolicy,
    RetentionSpec,
};
pub use error::{ConfigError, Invalid};
pub use load::Overrides;
pub use providers::{LONGEST_SESSION, ProviderSpec, RoleSpec, is_private_channel};
pub use rules::{NodeKind, check_name};
pub use secrets::{Environment, LOST_MASTER_KEY, SecretName, SecretSource, Secrets, read_secret};
pub use settings::{LogFormat, Settings, TlsFiles};
pub use specs::{
    AccountSpec, Erasure, LONGEST_CODE_AFTER, MOST_REPLICAS, MasterKey, NodeSpec, ProfileSpec, ROOT_ACCOUNT,
    STANDARD_TIER, Secret, SiteSpec, Tuning, WebhookSpec,
};
pub use text::read_text;
pub use units::{counted, parse_address, parse_duration, parse_rate, parse_size};

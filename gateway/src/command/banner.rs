//! What a gateway tells the person who started it.

use std::io::{self, Write};
use std::net::SocketAddr;

use anabranch_config::{SecretName, SecretSource, Secrets, Settings};

use super::process::local_url;

/// Shows a secret only if this start generated it. It goes to standard output, apart from the log.
pub fn print(settings: &Settings, secrets: &Secrets, source: &SecretSource) -> io::Result<()> {
    let (mut out, endpoint) = (io::stdout().lock(), local_url(settings.listen, settings.tls.as_ref()));
    let is_new = |name| secrets.generated.contains(&name);
    writeln!(out, "Anabranch {} is running.\n", env!("CARGO_PKG_VERSION"))?;
    writeln!(out, "  S3 endpoint  {endpoint}{}", reach(settings.listen))?;
    let console = local_url(settings.admin_listen, settings.tls.as_ref());
    writeln!(out, "  Console      {console}{}", reach(settings.admin_listen))?;
    if let Some(address) = settings.website_listen {
        writeln!(out, "  Websites     {}{}", local_url(address, settings.tls.as_ref()), reach(address))?;
    }
    writeln!(out, "  Data         {}", settings.data.display())?;
    let (access_key, secret_key) = (&secrets.root.access_key, secrets.root.secret_key.expose());
    writeln!(out, "  Access key   {access_key}")?;
    for (label, name, value) in [
        ("Secret key ", SecretName::SecretKey, secret_key),
        ("Admin token", SecretName::AdminToken, secrets.admin_token.expose()),
    ] {
        if is_new(name) {
            writeln!(out, "  {label}  {value}")?;
        } else if !source.is_supplied(name) {
            writeln!(out, "  {label}  in {}", source.path(name).display())?;
        }
    }
    if is_new(SecretName::SecretKey) {
        writeln!(out, "\nMake a first bucket:\n")?;
        writeln!(
            out,
            "  AWS_ACCESS_KEY_ID={access_key} AWS_SECRET_ACCESS_KEY={secret_key} \
             aws s3 mb s3://first --endpoint-url {endpoint} --region {}",
            settings.region
        )?;
    }
    if is_new(SecretName::MasterKey) || is_new(SecretName::NodeSecret) {
        let directory = source.path(SecretName::MasterKey).with_file_name("");
        writeln!(out, "\nThe generated secrets are in {}. Keep a copy elsewhere.", directory.display())?;
    }
    writeln!(out)
}

/// The URL of a port that is open on every address names only loopback.
fn reach(address: SocketAddr) -> &'static str {
    if address.ip().is_unspecified() { "  (and every other address of this machine)" } else { "" }
}
